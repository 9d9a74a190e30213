"""Agents on the same scenarios."""

import hashlib
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gfm_agents._policy import conditions, warn_if_untrained
from gfm_agents._registry import AGENTS
from gfm_env import Scenario
from gfm_env._engine.simulator import NoEquilibriumError
from gfm_env._model.checks import check_integer
from gfm_env._tasks.scenario import QUANTITIES
from gfm_env._tasks.task import Task
from gfm_experiments._comparison.results import FORMAT_VERSION, Results
from gfm_experiments._comparison.resuming import carry_out
from gfm_experiments._entrants.entrant import Agents, Entrant, enter, enter_all
from gfm_experiments._inputs.config import Config, ConfigLike, load_config, task_of
from gfm_experiments._inputs.scenario_file import load_scenarios
from gfm_experiments._inputs.suites import MAX_SCENARIOS, draw_scenarios, suite_scenarios
from gfm_experiments._reporting.leaderboard import MPCS, ORACLE
from gfm_experiments._reporting.report import write_report

_MOST_FOR_ORACLE = 500


def compare(
    agents: Agents | None = None,
    env_id: str = "GFMPostFault-v0",
    *,
    suite: str | None = None,
    scenarios: str | Path | Sequence[Scenario] | None = None,
    encoding: str | None = None,
    config: ConfigLike = None,
    regret: bool | None = None,
    out: str | Path | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
) -> Results:
    """Run agents on the same scenarios, each with its own ride-through.

    Parameters
    ----------
    agents : list, or dict by name
        Built-in names, paths of ``.onnx`` or ``.zip`` policies, ``"module:factory"``, objects with
        `predict`, or functions from an observation to an action. By default all built-in agents.
    suite : {"quick", "standard"}
        20 or 200 seeded scenarios. Quick is the default.
    scenarios : path or list of Scenario
        Your own, in place of a suite. `encoding` is that of a file which does not reveal it.
    config : path, dict or Config
        Your converter, grid and MPC options; see `load_config`.
    regret : bool
        Whether to add the oracle, which regret needs. By default it is added on the reduced plant,
        for up to 500 scenarios.
    out : path
        A folder for the results and the report. The same call resumes an unfinished run there.
    jobs : int
        Local processes; -1 is one a core.
    scheduler : str
        The address of a Dask scheduler to run on.

    Examples
    --------
    >>> results = compare({"cl0": "cl0", "mine": lambda observation: [-1, -1]}, regret=False)
    >>> results.leaderboard["agent"].tolist()
    ['mine', 'cl0']
    """
    if jobs != -1:
        check_integer("jobs", jobs, 1, 1024)
    config = load_config(config, env_id)
    task = task_of(env_id, config)
    label, chosen = _choose(suite, scenarios, encoding, env_id, config)
    table, digest = _scenario_table(task, chosen)
    entrants = _field(agents, task, config, regret, len(chosen))
    _warn_of_untrained(entrants, task, table)
    run = {
        "format_version": FORMAT_VERSION,
        "package_version": version("gfm-env"),
        "env_id": env_id,
        "env_kwargs": config.env_kwargs,
        "suite": label,
        "scenarios": len(chosen),
        "scenarios_digest": digest,
        "agents": {entrant.name: _identity(entrant, out is not None) for entrant in entrants},
    }
    folder = None if out is None else Path(out)
    results = carry_out(run, entrants, chosen, table, folder, jobs, scheduler)
    if folder:
        write_report(results, folder)
    return results


def _choose(
    suite: str | None, scenarios: Any, encoding: str | None, env_id: str, config: Config
) -> tuple[str, Sequence[Scenario]]:
    if scenarios is None:
        return suite or "quick", suite_scenarios(suite or "quick")
    if suite is not None:
        raise ValueError(f"give either the suite {suite!r} or scenarios, not both")
    if isinstance(scenarios, str | Path):
        return Path(scenarios).name, load_scenarios(scenarios, env_id, config, encoding=encoding)
    scenarios = list(scenarios)
    check_integer("the number of scenarios", len(scenarios), 1, MAX_SCENARIOS)
    if others := [one for one in scenarios if not isinstance(one, Scenario)]:
        raise TypeError(f"scenarios must be of type gfm_env.Scenario, got {others[0]!r}")
    return "custom", scenarios


def _scenario_table(task: Task, scenarios: Sequence[Scenario]) -> tuple[pd.DataFrame, str]:
    """One row a scenario with all that was drawn, and a digest of it."""
    try:
        drawn = draw_scenarios(task, scenarios)
    except NoEquilibriumError as error:
        raise ValueError(f"scenario {error.index}: {error}") from None
    table = pd.DataFrame(
        {
            "scenario": np.arange(len(scenarios)),
            "name": [scenario.name for scenario in scenarios],
            "seed": [scenario.seed for scenario in scenarios],
            **{name: drawn[name] for name in QUANTITIES},
            "start_theta": drawn["theta"],
            "start_delta_omega": drawn["delta_omega"],
        }
    )
    # Single precision, because the last bit of a draw can differ between processors.
    numbers = table.drop(columns="name").to_numpy("<f4", na_value=-9)
    content = numbers.tobytes() + drawn["key"].tobytes() + "\0".join(table["name"]).encode()
    return table, hashlib.sha256(content).hexdigest()[:16]


def _field(
    agents: Agents | None, task: Task, config: Config, regret: bool | None, count: int
) -> list[Entrant]:
    if agents is None:
        agents = [name for name in AGENTS if name != ORACLE]
    entrants = enter_all(agents, task.env_id, config)
    for entrant in entrants:
        if entrant.name in (ORACLE, *MPCS) and not entrant.is_builtin(entrant.name):
            raise ValueError(f"the name {entrant.name!r} is kept for the built-in agent")
    if any(entrant.name == ORACLE for entrant in entrants):
        return entrants
    if regret is None and task.plant == "reduced":
        regret = count <= _MOST_FOR_ORACLE
        if not regret:
            warnings.warn(
                f"no regret for {count:,} scenarios: the oracle takes up to a second for each. "
                "Ask for regret to run it anyway",
                stacklevel=3,
            )
    return [*entrants, enter(ORACLE, task.env_id, config)] if regret else entrants


def _warn_of_untrained(entrants: Sequence[Entrant], task: Task, table: pd.DataFrame) -> None:
    """Scenarios can bring operating points that the task itself does not have."""
    columns = {"converter.p_ref": table["p_ref"], "grid.reactance": table["reactance"]}
    own = conditions(task)
    used = {
        name: [values.min(), values.max()]
        for name, values in columns.items()
        if not values.between(np.min(own[name]), np.max(own[name])).all()
    }
    for entrant in entrants:
        warn_if_untrained(repr(entrant.name), dict(entrant.trained_for), used)


def _identity(entrant: Entrant, stored: bool) -> dict[str, Any]:
    identity: dict[str, Any] = {"ride_through": entrant.ride_through}
    if entrant.is_builtin(*MPCS):
        identity["options"] = entrant.config.mpc_options
    return identity | ({"fingerprint": entrant.fingerprint()} if stored else {})
