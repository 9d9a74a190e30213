"""Evaluation, training and studies. Each `gfm` command is one call of a function here."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gfm_experiments._benchmarks.measurements import bench
    from gfm_experiments._comparison.comparing import compare
    from gfm_experiments._comparison.results import Results, load_results, report
    from gfm_experiments._entrants.forms import Runs, Team, Wrapped
    from gfm_experiments._inputs.config import Config, load_config
    from gfm_experiments._inputs.event_file import load_event
    from gfm_experiments._inputs.examples import write_examples
    from gfm_experiments._inputs.scenario_file import load_scenarios
    from gfm_experiments._paper.studies import reproduce_paper
    from gfm_experiments._studies.attraction import domain_of_attraction
    from gfm_experiments._studies.clearing_times import critical_clearing_times
    from gfm_experiments._studies.simulation import Simulation, simulate
    from gfm_experiments._studies.sweeps import sweep
    from gfm_experiments._studies.tuning import tune_pd
    from gfm_experiments._training.adapter import SB3VecEnv as SB3VecEnv
    from gfm_experiments._training.recipes import train

# `SB3VecEnv` is public too, but a star import must work without the `rl` extra.
__all__ = [
    "Config",
    "Results",
    "Runs",
    "Simulation",
    "Team",
    "Wrapped",
    "bench",
    "compare",
    "critical_clearing_times",
    "domain_of_attraction",
    "load_config",
    "load_event",
    "load_results",
    "load_scenarios",
    "report",
    "reproduce_paper",
    "simulate",
    "sweep",
    "train",
    "tune_pd",
    "write_examples",
]

# Names load on first use, which keeps `gfm --help` quick.
_HOMES = {
    "bench": "_benchmarks.measurements",
    "Results": "_comparison.results",
    "load_results": "_comparison.results",
    "report": "_comparison.results",
    "compare": "_comparison.comparing",
    "Runs": "_entrants.forms",
    "Team": "_entrants.forms",
    "Wrapped": "_entrants.forms",
    "Config": "_inputs.config",
    "load_config": "_inputs.config",
    "load_event": "_inputs.event_file",
    "load_scenarios": "_inputs.scenario_file",
    "write_examples": "_inputs.examples",
    "reproduce_paper": "_paper.studies",
    "Simulation": "_studies.simulation",
    "simulate": "_studies.simulation",
    "critical_clearing_times": "_studies.clearing_times",
    "domain_of_attraction": "_studies.attraction",
    "sweep": "_studies.sweeps",
    "tune_pd": "_studies.tuning",
    "train": "_training.recipes",
    "SB3VecEnv": "_training.adapter",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name == "SB3VecEnv":
        _import_module(f"{__name__}._system.extras").require("rl", name)
    return getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
