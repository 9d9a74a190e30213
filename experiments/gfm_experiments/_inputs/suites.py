"""Fixed sets of scenarios, and the seeds that keep training away from them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gfm_env import Scenario
from gfm_env._engine.simulator import Simulator
from gfm_env._model.checks import check_names
from gfm_env._tasks.scenario import to_records
from gfm_env._tasks.task import Task

SUITES = {"quick": 20, "standard": 200}
MAX_SCENARIOS = 1_000_000

# Three ranges of seeds that cannot meet, all beyond the 32 bits that training libraries use.
FIRST_SEED = 10**12
FIRST_VALIDATION_SEED = 2 * 10**12
FIRST_TRAINING_SEED = 3 * 10**12


def suite_scenarios(name: str) -> list[Scenario]:
    """The scenarios of a suite. They are only seeds: each task draws its own faults from them."""
    check_names("suite", [name], SUITES)
    return [Scenario(seed=FIRST_SEED + index) for index in range(SUITES[name])]


def nominal_scenario(task: Task, **changes: Any) -> Scenario:
    """The paper's fault, with nothing left to chance. A change that is None is no change."""
    values: dict[str, Any] = {
        "fault_duration": 0.45,
        "fault_voltage": 0.05,
        "post_fault_voltage": 1.0,
        "phase_jump": 0.0,
        "reactance": task.grid.reactance,
        "p_ref": task.converter.p_ref,
        "impedance_error": task.impedance_error,
    }
    return Scenario(**values | {key: value for key, value in changes.items() if value is not None})


def draw_scenarios(task: Task, scenarios: Sequence[Scenario]) -> np.ndarray:
    """The `SCENARIO` records that the task makes of these scenarios."""
    seeds = np.array([scenario.seed for scenario in scenarios], np.uint64)
    return Simulator(task, 1).draw(to_records(scenarios), seeds)
