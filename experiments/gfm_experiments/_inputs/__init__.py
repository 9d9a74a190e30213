"""What users bring: configurations, scenario tables and recorded events; and the suites."""

from gfm_experiments._inputs.config import Config, ConfigLike, load_config, task_of
from gfm_experiments._inputs.event_file import EventsLike, load_event, load_events
from gfm_experiments._inputs.examples import write_examples
from gfm_experiments._inputs.scenario_file import (
    OVERRIDES,
    flatten,
    load_scenarios,
    parse_trip,
    read_scenarios,
)
from gfm_experiments._inputs.suites import (
    FIRST_TRAINING_SEED,
    GRID_CODE,
    MAX_SCENARIOS,
    SUITES,
    event_scenarios,
    load_suite,
    validation_scenarios,
)

__all__ = [
    "FIRST_TRAINING_SEED",
    "GRID_CODE",
    "MAX_SCENARIOS",
    "OVERRIDES",
    "SUITES",
    "Config",
    "ConfigLike",
    "EventsLike",
    "event_scenarios",
    "flatten",
    "load_config",
    "load_event",
    "load_events",
    "load_scenarios",
    "load_suite",
    "parse_trip",
    "read_scenarios",
    "task_of",
    "validation_scenarios",
    "write_examples",
]
