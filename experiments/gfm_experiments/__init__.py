"""Evaluation, training and studies. Each `gfm` command is one call of a function here."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gfm_experiments._bench import bench
    from gfm_experiments._cct import critical_clearing_times
    from gfm_experiments._compare import compare
    from gfm_experiments._doa import domain_of_attraction
    from gfm_experiments._inputs.config import Config, load_config
    from gfm_experiments._inputs.examples import write_examples
    from gfm_experiments._inputs.scenario_file import load_scenarios
    from gfm_experiments._paper.run import reproduce_paper
    from gfm_experiments._reporting.report import report
    from gfm_experiments._results import Results, load_results
    from gfm_experiments._simulate import Simulation, simulate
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
    "Results": "_results",
    "SB3VecEnv": "_training.adapter",
    "Simulation": "_simulate",
    "bench": "_bench",
    "compare": "_compare",
    "critical_clearing_times": "_cct",
    "domain_of_attraction": "_doa",
    "load_config": "_inputs.config",
    "load_results": "_results",
    "load_scenarios": "_inputs.scenario_file",
    "report": "_reporting.report",
    "reproduce_paper": "_paper.run",
    "simulate": "_simulate",
    "train": "_training.train",
    "write_examples": "_inputs.examples",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name == "SB3VecEnv":
        _import_module(f"{__name__}._extras").require("rl", name)
    return getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
