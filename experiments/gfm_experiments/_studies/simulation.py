"""One episode, in detail."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from gfm_env._engine.traces import trace
from gfm_env._engine.zones import landmarks_of
from gfm_env._tasks.scenario import from_record
from gfm_experiments._entrants.entrant import AgentLike, enter
from gfm_experiments._episodes.runner import Runner
from gfm_experiments._inputs.config import ConfigLike, load_config, task_of
from gfm_experiments._inputs.suites import nominal_scenario
from gfm_experiments._system.files import write_data
from gfm_experiments._system.progress import progress_bar

_INTERVALS = {"reduced": 1e-3, "detailed": 2e-4}  # Between two rows of a trace, in s.


@dataclass(frozen=True, eq=False)
class Simulation:
    """What `simulate` returns.

    Attributes
    ----------
    summary : dict
        The agent, the scenario, the scores of the episode, and the angles that bound the zones.
    trace : DataFrame
        The signals from 0.1 s before the fault, which is time 0, to the end of the episode.
    """

    summary: dict[str, Any]
    trace: pd.DataFrame


def simulate(
    agent: AgentLike = "mpc",
    env_id: str = "GFMPostFault-v0",
    *,
    config: ConfigLike = None,
    out: str | Path | None = None,
    **scenario: Any,
) -> Simulation:
    """Run one episode. With `out`, write ``trajectory.csv`` and ``trajectory.png`` there.

    `scenario` takes the fields of `gfm_env.Scenario`. Nothing is drawn: by default the fault is
    the paper's, 0.05 p.u. for 0.45 s, after which the voltage is back at 1.

    Examples
    --------
    >>> simulation = simulate("cl0", fault_duration=0.45)
    >>> simulation.summary["recovered"], round(simulation.summary["return"], 2)
    (True, -6.45)
    """
    config = load_config(config, env_id)
    chosen = nominal_scenario(task_of(env_id, config), **scenario)
    entrant = enter(agent, env_id, config)
    with progress_bar(f"Simulating {entrant.name}", 1):
        episodes = Runner(entrant).run([chosen])
    simulator, history = episodes.simulator, episodes.history
    landmarks = landmarks_of(simulator)
    summary = {
        "agent": entrant.name,
        "env_id": env_id,
        "ride_through": entrant.ride_through,
        **from_record(simulator.scenarios[0]).options,
        **{name: values.item() for name, values in episodes.scores().items()},
        **landmarks,
    }
    applied = (history.get(name)[1:, 0] for name in ("applied_jump", "applied_power"))
    interval = _INTERVALS[simulator.task.plant]
    rows = trace(simulator.task, simulator.scenarios[0], zip(*applied, strict=True), interval)
    simulation = Simulation(summary, pd.DataFrame(rows))
    if out is not None:
        from gfm_experiments._figures.canvas import response

        write_data(Path(out) / "trajectory.csv", simulation.trace)
        verdict = "recovers" if summary["recovered"] else "does not recover"
        title = f"{entrant.name} {verdict} on {env_id}"
        response({entrant.name: simulation.trace}, landmarks, title, Path(out) / "trajectory.png")
    return simulation
