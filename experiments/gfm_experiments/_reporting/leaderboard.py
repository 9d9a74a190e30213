"""From episodes to a ranking with error bars.

Recovery, return and regret cover every scenario for every agent, failures included, so failing
the hard ones never helps. The other figures describe recovered episodes, and do not rank.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

ORACLE = "oracle"
MPCS = ("mpc", "mpc-fast")
_RESAMPLES = 2000
_LARGEST_BOOTSTRAP = 5000


def with_regret(episodes: pd.DataFrame) -> pd.DataFrame:
    """Add the oracle's return less each episode's own. NaN where the oracle did not run."""
    best = episodes[episodes["agent"] == ORACLE].set_index("scenario")["return"]
    return episodes.assign(regret=episodes["scenario"].map(best).astype(float) - episodes["return"])


def unrecoverable(episodes: pd.DataFrame) -> list[int] | None:
    """The scenarios that neither the oracle nor anyone else recovers."""
    if not (episodes["agent"] == ORACLE).any():
        return None
    recovered = episodes.groupby("scenario")["recovered"].any()
    return [int(scenario) for scenario in recovered.index[~recovered]]


def reference_agent(episodes: pd.DataFrame) -> str | None:
    """The MPC against which differences are paired."""
    present = set(episodes["agent"].unique())
    return next((name for name in MPCS if name in present), None)


def leaderboard(episodes: pd.DataFrame) -> pd.DataFrame:
    """Rank by recovery rate, then by return. An agent that had an error is not ranked."""
    reference = episodes[episodes["agent"] == reference_agent(episodes)]
    baseline = reference.set_index("scenario")["return"]
    rows = [_row(own, baseline) for _, own in episodes.groupby("agent", sort=False)]
    table = pd.DataFrame(rows).sort_values(
        ["recovery_rate", "return"], ascending=False, kind="stable", ignore_index=True
    )
    ranked = table[table["errors"] == 0]
    # Agents with the same score share a rank.
    places = pd.Series(ranked.index + 1, ranked.index, dtype="Int64")
    table.insert(
        0, "rank", places.groupby([ranked["recovery_rate"], ranked["return"]]).transform("min")
    )
    return table


def _row(own: pd.DataFrame, baseline: pd.Series) -> dict[str, Any]:
    errors, recovered = own["error"][own["error"] != ""], own[own["recovered"]]
    wilson = stats.binomtest(len(recovered), len(own)).proportion_ci(method="wilson")
    scores = {
        "recovery_rate": len(recovered) / len(own),
        "recovery_rate_low": wilson.low,
        "recovery_rate_high": wilson.high,
        **_mean("return", own["return"]),
        **_mean("regret", own["regret"]),
        **_mean("vs_mpc", own["return"] - own["scenario"].map(baseline).astype(float)),
        **recovered[["peak_angle", "settling_time", "frequency_nadir", "effort"]].mean(),
        "decision_time_median": _pooled_median(own["decision_time_median"], own["decisions"]),
        "decision_time_worst": own["decision_time_worst"].max(),
    }
    return {
        "agent": own["agent"].iloc[0],
        "ride_through": own["ride_through"].iloc[0],
        "scenarios": len(own),
        "recovered": len(recovered),
        **(dict.fromkeys(scores, np.nan) if len(errors) else scores),
        "fallbacks": int(own["fallbacks"].sum()),
        "errors": len(errors),
        "error": errors.iloc[0] if len(errors) else "",
    }


def _mean(name: str, values: pd.Series) -> dict[str, float]:
    """The mean with its 95 % interval: a percentile bootstrap, or Student's for large samples."""
    sample = values.to_numpy(float)
    mean = low = high = float(sample.mean())
    if len(sample) < 2:
        low = high = np.nan
    elif np.ptp(sample) > 0 and len(sample) > _LARGEST_BOOTSTRAP:
        low, high = stats.ttest_1samp(sample, 0).confidence_interval()
    elif np.ptp(sample) > 0:
        low, high = stats.bootstrap(
            (sample,),
            np.mean,
            n_resamples=_RESAMPLES,
            batch=200,
            method="percentile",
            rng=np.random.default_rng(0),
        ).confidence_interval
    return {name: mean, f"{name}_low": low, f"{name}_high": high}


def _pooled_median(medians: pd.Series, counts: pd.Series) -> float:
    """The median of the episodes' medians, each weighted by its number of decisions."""
    timed = counts > 0
    return float(np.median(np.repeat(medians[timed], counts[timed]))) if timed.any() else np.nan
