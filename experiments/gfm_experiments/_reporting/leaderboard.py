"""From episodes to a ranking with error bars.

Recovery, return and regret cover every scenario for every agent, failures included, so failing
the hard ones never helps. The other figures describe recovered episodes, and do not rank. A
scenario without an equilibrium is played by nobody, and counts for nobody.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from gfm_agents._registry import MPCS, ORACLE
from gfm_experiments._episodes import NO_EQUILIBRIUM

_RESAMPLES = 2000
_LARGEST_BOOTSTRAP = 5000
_OF_RECOVERED = (
    "peak_angle",
    "settling_time",
    "frequency_nadir",
    "effort",
    "saturation_time",
    "power_recovery_time",
)


@dataclass(frozen=True, eq=False, repr=False)
class Standings:
    """A comparison's tables, and what follows from them."""

    run: dict[str, Any]
    episodes: pd.DataFrame
    trajectories: pd.DataFrame

    @cached_property
    def leaderboard(self) -> pd.DataFrame:
        """One row an agent, the best first."""
        return _leaderboard(self.episodes, intervals=not self.run["chosen_by_hand"])

    @cached_property
    def verdicts(self) -> pd.DataFrame:
        """One row a scenario and one column an agent, the best first."""
        table = self.episodes.pivot(index="scenario", columns="agent", values="verdict")
        return table[list(self.leaderboard["agent"])]

    @cached_property
    def unrecoverable(self) -> list[int] | None:
        """The scenarios that no agent recovers; None if the oracle did not run."""
        if not (self.episodes["agent"] == ORACLE).any():
            return None
        recovered = self.episodes.groupby("scenario")["recovered"].any()
        return [int(scenario) for scenario in recovered.index[~recovered]]


def with_regret(episodes: pd.DataFrame) -> pd.DataFrame:
    """Add the oracle's return less each episode's own. NaN where the oracle did not run."""
    best = episodes[episodes["agent"] == ORACLE].set_index("scenario")["return"]
    return episodes.assign(regret=episodes["scenario"].map(best).astype(float) - episodes["return"])


def reference_agent(episodes: pd.DataFrame) -> str | None:
    """The MPC against which differences are paired."""
    present = set(episodes["agent"].unique())
    return next((name for name in MPCS if name in present), None)


def _leaderboard(episodes: pd.DataFrame, intervals: bool) -> pd.DataFrame:
    """Rank by recovery rate, then by return. An agent that had an error is not ranked."""
    references = {"vs_mpc": reference_agent(episodes)}
    references |= {"vs_pd": "pd"} if (episodes["agent"] == "pd").any() else {}
    baselines = {
        column: episodes[episodes["agent"] == agent].set_index("scenario")
        for column, agent in references.items()
    }
    rows = [_row(own, baselines, intervals) for _, own in episodes.groupby("agent", sort=False)]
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


def _row(own: pd.DataFrame, baselines: dict[str, pd.DataFrame], intervals: bool) -> dict[str, Any]:
    who = {"agent": own["agent"].iloc[0], "ride_through": own["ride_through"].iloc[0]}
    own = own[own["verdict"] != NO_EQUILIBRIUM]
    errors, recovered = own["error"][own["error"] != ""], own[own["recovered"]]
    means = {"return": own["return"], "regret": own["regret"]}
    for column, other in baselines.items():
        means[column] = own["return"] - own["scenario"].map(other["return"]).astype(float)
    if "vs_pd" in baselines:
        both = own["recovered"] & own["scenario"].map(baselines["vs_pd"]["recovered"])
        means["vs_pd_recovered"] = means["vs_pd"][both]
    kinds: Any = own.groupby("kind")["recovered"].mean() if "kind" in own else {}
    scores = {
        **_rate(len(recovered), len(own), intervals),
        **{
            key: value
            for name in means
            for key, value in _mean(name, means[name], intervals).items()
        },
        **{f"recovery_rate: {kind}": rate for kind, rate in kinds.items()},
        **recovered[[name for name in _OF_RECOVERED if name in own]].mean(),
        "decision_time_median": _pooled_median(own["decision_time_median"], own["decisions"]),
        "decision_time_worst": own["decision_time_worst"].max(),
    }
    return {
        **who,
        "scenarios": len(own),
        "recovered": len(recovered),
        **(dict.fromkeys(scores, np.nan) if len(errors) else scores),
        "fallbacks": int(own["fallbacks"].sum()),
        "errors": len(errors),
        "error": errors.iloc[0] if len(errors) else "",
    }


def _rate(count: int, total: int, interval: bool) -> dict[str, float]:
    """The share with Wilson's 95 % interval."""
    low = high = np.nan
    if interval and total:
        low, high = stats.binomtest(count, total).proportion_ci(method="wilson")
    rate = count / total if total else np.nan
    return {"recovery_rate": rate, "recovery_rate_low": low, "recovery_rate_high": high}


def _mean(name: str, values: pd.Series, interval: bool) -> dict[str, float]:
    """The mean with its 95 % interval: a percentile bootstrap, or Student's for large samples."""
    sample = values.to_numpy(float)
    mean = low = high = float(values.mean(skipna=False))
    if len(sample) < 2 or not interval:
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
