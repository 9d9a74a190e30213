"""Critical clearing times."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gfm_env._model.checks import check_number
from gfm_env._tasks.scenario import check_quantity
from gfm_experiments._entrants.entrant import Agents, enter_all
from gfm_experiments._episodes.runner import Runner
from gfm_experiments._inputs.config import ConfigLike, load_config, task_of
from gfm_experiments._inputs.suites import nominal_scenario
from gfm_experiments._system.progress import progress_bar

_DEFAULT_AGENTS = ("original", "b", "c", "cl0", "full-effort", "mpc-fast", "ppo")
_SLOW_SCAN = 0.05
_AT_ONCE = 128


def critical_clearing_times(
    agents: Agents | None = None,
    env_id: str = "GFMPostFault-v0",
    *,
    config: ConfigLike = None,
    scan: float | None = None,
    longest: float = 2.0,
    **scenario: Any,
) -> pd.DataFrame:
    """For each agent, the longest fault before the first that it does not recover from, to 1 ms.

    Recovery need not be monotone in the duration, so durations are tried upwards, `scan` seconds
    apart, and the first gap that holds a failure is bisected. By default every millisecond is
    tried, except with ``mpc`` and ``oracle``, which take a second an episode and get 50 ms.

    `scenario` takes the other fields of `gfm_env.Scenario`, as in `simulate`. In the result,
    ``cct`` is NaN where even no fault is too much, and ``first_failure`` is NaN where every fault
    up to `longest` is survived.

    Examples
    --------
    >>> critical_clearing_times(["original", "full-effort"])["cct"].tolist()
    [0.155, 0.799]
    """
    config = load_config(config, env_id)
    task = task_of(env_id, config)
    if fixed := {"fault_duration", "state"} & scenario.keys():
        raise TypeError(f"a critical clearing time takes no {fixed.pop()}")
    last = round(1000 * check_quantity("fault_duration", longest))
    if scan is not None:
        check_number("scan", scan, 0.001, 1, hint="in s")

    def first_failure(runner: Runner, milliseconds: Sequence[int]) -> int | None:
        size = _AT_ONCE if runner.entrant.batched else 1
        for start in range(0, len(milliseconds), size):
            tried = milliseconds[start : start + size]
            faults = [nominal_scenario(task, **scenario, fault_duration=ms / 1000) for ms in tried]
            recovered = runner.scores(faults)["recovered"]
            if not recovered.all():
                return tried[int(recovered.argmin())]
        return None

    rows = []
    entrants = enter_all(_DEFAULT_AGENTS if agents is None else agents, env_id, config)
    with progress_bar("Clearing times", len(entrants)) as advance:
        for entrant in entrants:
            runner = Runner(entrant)
            default = _SLOW_SCAN if entrant.is_builtin("mpc", "oracle") else 0.001
            stride = round(1000 * (scan or default))
            fails = first_failure(runner, [*range(0, last, stride), last])
            survives = last if fails is None else max((fails - 1) // stride * stride, -1)
            while fails is not None and fails - survives > 1:
                middle = (survives + fails) // 2
                if first_failure(runner, [middle]) is None:
                    survives = middle
                else:
                    fails = middle
            rows.append(
                {
                    "agent": entrant.name,
                    "ride_through": entrant.ride_through,
                    "cct": survives / 1000 if survives >= 0 else np.nan,
                    "first_failure": np.nan if fails is None else fails / 1000,
                    "scan": stride / 1000,
                }
            )
            advance(1)
    return pd.DataFrame(rows)
