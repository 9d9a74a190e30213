"""Fixed sets of scenarios, and the seeds that keep training away from them."""

import math
import tomllib
from collections.abc import Mapping
from importlib.resources import files
from typing import Any

from gfm_env import Scenario
from gfm_env._model import check_names
from gfm_env._tasks import Task

SUITES = {"quick": 20, "standard": 200}
GRID_CODE = "grid-code"
MAX_SCENARIOS = 1_000_000

# Three ranges of seeds that cannot meet, all beyond the 32 bits that training libraries use.
FIRST_SEED = 10**12
FIRST_VALIDATION_SEED = 2 * 10**12
FIRST_TRAINING_SEED = 3 * 10**12


def suite_scenarios(name: str, task: Task) -> list[Scenario]:
    """The scenarios of a suite. The seeded ones are only seeds, from which each task draws."""
    check_names("suite", [name], (*SUITES, GRID_CODE))
    if name in SUITES:
        return [Scenario(seed=FIRST_SEED + index) for index in range(SUITES[name])]
    tests = tomllib.loads((files(__package__) / "grid_code.toml").read_text("utf-8"))
    for event in tests.values():
        event["phase"] = [math.radians(one) for one in event.pop("degrees", ())] or None
    return event_scenarios(tests, task)


def validation_scenarios(count: int) -> list[Scenario]:
    """Those on which policies are chosen and gains are tuned."""
    return [Scenario(seed=FIRST_VALIDATION_SEED + index) for index in range(count)]


def event_scenarios(events: Mapping[str, Any], task: Task) -> list[Scenario]:
    """Named events on the task's own converter and grid, with nothing drawn but the noise."""
    if "event" not in task.options:
        raise ValueError(f"events need the environment GFMRideThrough-v0, not {task.env_id}")
    return [
        task.nominal(event=event, name=name, seed=FIRST_SEED + index)
        for index, (name, event) in enumerate(events.items())
    ]
