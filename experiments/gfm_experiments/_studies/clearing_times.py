"""Critical clearing times."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from gfm_agents._registry import ORACLE
from gfm_env import Scenario
from gfm_env._engine import new_simulator
from gfm_env._model import check_number
from gfm_experiments._entrants import Agents, enter_all
from gfm_experiments._episodes import DECISION_TIMEOUT, NO_EQUILIBRIUM, Runner
from gfm_experiments._inputs import ConfigLike, load_config, task_of
from gfm_experiments._profiles import profile_of
from gfm_experiments._system import progress_bar

_SLOW_SCAN = 0.05
_AT_ONCE = 128


@dataclass
class _Search:
    """That for one fault, in ms: the longest known to be survived, and the shortest not."""

    fault: Scenario
    survives: int = -1
    fails: int | None = None
    failure: dict[str, Any] = field(default_factory=dict)

    def next_tries(self, stride: int, last: int, most: int) -> list[int]:
        if self.fails is not None:
            return [(self.survives + self.fails) // 2] * (self.fails - self.survives > 1)
        first = 0 if self.survives < 0 else self.survives + stride
        return [*range(first, last, stride), last][:most] * (self.survives < last)


def critical_clearing_times(
    agents: Agents | None = None,
    env_id: str = "GFMPostFault-v0",
    *,
    config: ConfigLike = None,
    scan: float | None = None,
    longest: float = 2.0,
    decision_timeout: float = DECISION_TIMEOUT,
    **scenario: Any,
) -> pd.DataFrame:
    """For each agent, the longest fault before the first that it does not recover from, to 1 ms.

    Recovery need not be monotone in the duration, so durations are tried upwards, `scan` seconds
    apart, and the first gap that holds a failure is bisected. By default every millisecond is
    tried, except on networks and with ``mpc`` and ``oracle``, where the spacing is 50 ms.

    `scenario` takes the other fields of `gfm_env.Scenario`, as in `simulate`. On a network there
    is a row for a fault at each end of every line, unless ``fault_bus`` or ``trip`` narrow that,
    and the worst come first.

    Returns
    -------
    DataFrame
        ``cct`` is NaN where even no fault is too much, and ``first_failure`` is NaN where every
        fault up to `longest` is survived. ``verdict`` is that of the first failure; on a network,
        ``slipping`` names its source.

    Examples
    --------
    >>> critical_clearing_times(["original", "full-effort"])["cct"].tolist()
    [0.155, 0.799]
    """
    config = load_config(config, env_id)
    task, profile = task_of(env_id, config), profile_of(env_id)
    scenario = {name: value for name, value in scenario.items() if value is not None}
    if fixed := {"fault_duration", "state", "event"} & scenario.keys():
        raise TypeError(f"a critical clearing time takes no {fixed.pop()}")
    if scan is not None:
        check_number("scan", scan, 0.001, 1, hint="in s")
    task.nominal(**scenario, fault_duration=longest)
    cases = profile.clearing_cases(task, scenario)
    faults = [task.nominal(**scenario | case) for case in cases]
    simulator = new_simulator(task)
    drawn = simulator.draw(faults)
    if not (playable := simulator.can_settle(drawn)).any():
        raise ValueError(simulator.obstacle(drawn[0]))

    rows, told = [], ["verdict", *profile.scores.keys() & {"slipping"}]
    entrants = enter_all(profile.clearing_agents if agents is None else agents, env_id, config)
    with progress_bar("Clearing times", len(entrants)) as advance:
        for entrant in entrants:
            default = _SLOW_SCAN if entrant.is_builtin("mpc", ORACLE) else profile.scan
            stride, searches = round(1000 * (scan or default)), list(map(_Search, faults))
            open_ones = [one for one, plays in zip(searches, playable, strict=True) if plays]
            _search(Runner(entrant, decision_timeout), open_ones, stride, round(1000 * longest))
            for case, search, plays in zip(cases, searches, playable, strict=True):
                failure = search.failure if plays else {"verdict": NO_EQUILIBRIUM}
                rows.append(
                    {
                        "agent": entrant.name,
                        "ride_through": entrant.ride_through,
                        **case,
                        "cct": search.survives / 1000 if search.survives >= 0 else np.nan,
                        "first_failure": np.nan if search.fails is None else search.fails / 1000,
                        "scan": stride / 1000,
                        **{name: failure.get(name, "") for name in told},
                    }
                )
            advance(1)
    table = pd.DataFrame(rows)
    if len(cases) == 1:
        return table
    return table.sort_values("cct", kind="stable", na_position="first", ignore_index=True)


def _search(runner: Runner, searches: Sequence[_Search], stride: int, last: int) -> None:
    """Narrow all searches down together, so that a batched agent plays them side by side."""
    most = max(_AT_ONCE // len(searches), 4) if runner.entrant.batched else 1
    while tries := [(one, ms) for one in searches for ms in one.next_tries(stride, last, most)]:
        scores = runner.scores([replace(one.fault, fault_duration=ms / 1000) for one, ms in tries])
        for k, (search, ms) in enumerate(tries):
            if search.fails is not None and ms > search.fails:
                continue
            if scores["recovered"][k]:
                search.survives = ms
            else:
                search.fails, search.failure = (
                    ms,
                    {name: values[k] for name, values in scores.items()},
                )
