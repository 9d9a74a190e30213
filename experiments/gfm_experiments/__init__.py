"""Evaluation, training and studies. Each `gfm` command is one call of a function here."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gfm_experiments._benchmarks import bench
    from gfm_experiments._comparison import Results, compare, load_results, report
    from gfm_experiments._entrants import Runs, Team, Wrapped
    from gfm_experiments._inputs import (
        Config,
        load_config,
        load_event,
        load_scenarios,
        write_examples,
    )
    from gfm_experiments._paper import reproduce_paper
    from gfm_experiments._studies import (
        Simulation,
        critical_clearing_times,
        domain_of_attraction,
        simulate,
        sweep,
        tune_pd,
    )
    from gfm_experiments._training import train
    from gfm_experiments._training.adapter import SB3VecEnv as SB3VecEnv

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
_FOLDERS = {
    "_benchmarks": ("bench",),
    "_comparison": ("Results", "compare", "load_results", "report"),
    "_entrants": ("Runs", "Team", "Wrapped"),
    "_inputs": ("Config", "load_config", "load_event", "load_scenarios", "write_examples"),
    "_paper": ("reproduce_paper",),
    "_studies": (
        "Simulation",
        "critical_clearing_times",
        "domain_of_attraction",
        "simulate",
        "sweep",
        "tune_pd",
    ),
    "_training": ("train",),
    "_training.adapter": ("SB3VecEnv",),
}
_HOMES = {name: folder for folder, names in _FOLDERS.items() for name in names}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name == "SB3VecEnv":
        _import_module(f"{__name__}._system").require("rl", name)
    return getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
