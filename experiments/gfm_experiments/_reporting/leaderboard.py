"""From episodes to a ranking with error bars.

Recovery, return, cost and regret cover every scenario for every agent, failures included, so
failing the hard ones never helps. The other figures describe recovered episodes, and do not rank. A
scenario without an equilibrium is played by nobody, and counts for nobody.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gfm_agents._registry import MPCS, ORACLE
from gfm_experiments._episodes.verdicts import NO_EQUILIBRIUM, RECOVERED
from gfm_experiments._reporting.intervals import of_mean, of_rate
from gfm_experiments._reporting.margins import margins

_RANKING = ["recovery_rate", "return"]
_OF_RECOVERED = (
    "peak_angle",
    "settling_time",
    "frequency_nadir",
    "effort",
    "saturation_time",
    "power_recovery_time",
    "missing_current",
    "power_error",
    "highest_voltage",
)


@dataclass(frozen=True, eq=False, repr=False)
class Standings:
    """A comparison's tables, and what follows from them."""

    run: dict[str, Any]
    episodes: pd.DataFrame
    trajectories: pd.DataFrame

    @cached_property
    def leaderboard(self) -> pd.DataFrame:
        """One row an agent with all its runs, the best first."""
        return _leaderboard(self.episodes, intervals=not self.run["chosen_by_hand"])

    @cached_property
    def verdicts(self) -> pd.DataFrame:
        """One row a scenario and one column an agent, the best first.

        Where an agent's runs disagree it says how many recovered, or else has the commonest.
        """
        table = self.episodes.pivot(index="scenario", columns=["agent", "run"], values="verdict")
        columns = {name: _joint_verdicts(table[[name]]) for name in self.leaderboard["agent"]}
        return pd.DataFrame(columns).rename_axis(columns="agent")

    @cached_property
    def margins(self) -> pd.DataFrame:
        """For a grid code's tests: one row for each limit and episode; else no row.

        ``margin`` is positive where ``measured`` keeps the ``limit``, and ``droop_share`` is the
        inertia that the droop alone asks for, in s.
        """
        return margins(self.run.get("criteria", ()), self.episodes, self.trajectories)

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


def _joint_verdicts(runs: pd.DataFrame) -> pd.Series:
    def joint(row: pd.Series) -> str:
        recovered = (row == RECOVERED).sum()
        return f"{recovered} of {len(row)} recovered" if recovered else row.mode()[0]

    first = runs.iloc[:, 0]
    mixed = runs.ne(first, axis=0).any(axis=1)
    return first.mask(mixed, runs[mixed].apply(joint, axis=1)) if mixed.any() else first


def _leaderboard(episodes: pd.DataFrame, intervals: bool) -> pd.DataFrame:
    """Rank by recovery rate, then by return. An agent that had an error is not ranked."""
    references = {"vs_mpc": reference_agent(episodes)}
    references |= {"vs_pd": "pd"} if (episodes["agent"] == "pd").any() else {}
    firsts = episodes[episodes["run"] == 1].set_index("scenario")
    baselines = {column: firsts[firsts["agent"] == agent] for column, agent in references.items()}
    rows = [_row(own, baselines, intervals) for _, own in episodes.groupby("agent", sort=False)]
    table = pd.DataFrame(rows).sort_values(
        _RANKING, ascending=False, kind="stable", ignore_index=True
    )
    ranked = table[table["errors"] == 0]
    # Agents with the same score share a rank.
    places = pd.Series(ranked.index + 1, ranked.index, dtype="Int64")
    table.insert(
        0, "rank", places.groupby([ranked["recovery_rate"], ranked["return"]]).transform("min")
    )
    return table


def _row(own: pd.DataFrame, baselines: dict[str, pd.DataFrame], intervals: bool) -> dict[str, Any]:
    runs = int(own["run"].max())
    who = {"agent": own["agent"].iloc[0], "ride_through": own["ride_through"].iloc[0]}
    own = own[own["verdict"] != NO_EQUILIBRIUM]
    errors, recovered = own["error"][own["error"] != ""], own[own["recovered"]]
    means = {"recovery_rate": own["recovered"], "return": own["return"], "regret": own["regret"]}
    for column, other in baselines.items():
        means[column] = own["return"] - own["scenario"].map(other["return"]).astype(float)
    scores: dict[str, Any] = {}
    for name, values in (means | {"cost": own["cost"]}).items():
        scores |= _mean(name, values, runs, intervals)
    if "vs_pd" in baselines:
        both = own["recovered"] & own["scenario"].map(baselines["vs_pd"]["recovered"])
        scores |= _mean("vs_pd_recovered", means["vs_pd"], runs, intervals, both)
    kinds: Any = own.groupby("kind")["recovered"].mean() if "kind" in own else {}
    scores |= {
        **{f"{name}_spread": means[name].groupby(own["run"]).mean().std() for name in _RANKING},
        **{f"recovery_rate: {kind}": rate for kind, rate in kinds.items()},
        **recovered[[name for name in _OF_RECOVERED if name in own]].mean(),
        "decision_time_median": _pooled_median(own["decision_time_median"], own["decisions"]),
        "decision_time_worst": own["decision_time_worst"].max(),
    }
    return {
        **who,
        "privileged": bool(own["privileged"].any()),
        "runs": runs,
        "scenarios": len(own) // runs,
        "recovered": len(recovered) if runs == 1 else len(recovered) / runs,
        **(dict.fromkeys(scores, np.nan) if len(errors) else scores),
        **{name: int(own[name].sum()) for name in ("fallbacks", "timeouts")},
        "errors": len(errors),
        "error": errors.iloc[0] if len(errors) else "",
    }


def _mean(
    name: str, values: pd.Series, runs: int, interval: bool, only: pd.Series | None = None
) -> dict[str, float]:
    """The mean of an agent's episodes, or of `only` some, with its interval."""
    sample = values.to_numpy(float).reshape(runs, -1)
    counted = np.ones(sample.shape, bool) if only is None else only.to_numpy(bool).reshape(runs, -1)
    mean = low = high = np.nan
    if counted.any():
        mean = float(sample[counted].mean())
    if counted.any() and interval:
        low, high = of_rate(sample) if name == "recovery_rate" else of_mean(sample, counted)
    return {name: mean, f"{name}_low": low, f"{name}_high": high}


def _pooled_median(medians: pd.Series, counts: pd.Series) -> float:
    """The median of the episodes' medians, each weighted by its number of decisions."""
    timed = counts > 0
    return float(np.median(np.repeat(medians[timed], counts[timed]))) if timed.any() else np.nan
