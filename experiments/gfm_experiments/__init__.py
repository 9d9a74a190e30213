"""Evaluation, training and studies. Each `gfm` command is one call of a function here."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gfm_experiments._benchmarks.measurements import bench
    from gfm_experiments._comparison.comparing import compare
    from gfm_experiments._comparison.results import Results, load_results
    from gfm_experiments._inputs.config import Config, load_config
    from gfm_experiments._inputs.examples import write_examples
    from gfm_experiments._inputs.scenario_file import load_scenarios
    from gfm_experiments._paper.studies import reproduce_paper
    from gfm_experiments._reporting.report import report
    from gfm_experiments._studies.attraction import domain_of_attraction
    from gfm_experiments._studies.clearing_times import critical_clearing_times
    from gfm_experiments._studies.simulation import Simulation, simulate
    from gfm_experiments._training.adapter import SB3VecEnv as SB3VecEnv
    from gfm_experiments._training.train import train

# `SB3VecEnv` is public too, but a star import must work without the `rl` extra.
__all__ = [
    "Config",
    "Results",
    "Simulation",
    "bench",
    "compare",
    "critical_clearing_times",
    "domain_of_attraction",
    "load_config",
    "load_results",
    "load_scenarios",
    "report",
    "reproduce_paper",
    "simulate",
    "train",
    "write_examples",
]

# Names load on first use, which keeps `gfm --help` quick.
_HOMES = {
    "Config": "_inputs.config",
    "Results": "_comparison.results",
    "SB3VecEnv": "_training.adapter",
    "Simulation": "_studies.simulation",
    "bench": "_benchmarks.measurements",
    "compare": "_comparison.comparing",
    "critical_clearing_times": "_studies.clearing_times",
    "domain_of_attraction": "_studies.attraction",
    "load_config": "_inputs.config",
    "load_results": "_comparison.results",
    "load_scenarios": "_inputs.scenario_file",
    "report": "_reporting.report",
    "reproduce_paper": "_paper.studies",
    "simulate": "_studies.simulation",
    "train": "_training.train",
    "write_examples": "_inputs.examples",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name == "SB3VecEnv":
        _import_module(f"{__name__}._system.extras").require("rl", name)
    return getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
