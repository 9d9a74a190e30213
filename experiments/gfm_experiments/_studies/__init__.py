"""Questions about one converter or network: an episode, clearing times, sweeps, domains."""

from gfm_experiments._studies.attraction import domain_of_attraction, nominal_landmarks
from gfm_experiments._studies.clearing_times import critical_clearing_times
from gfm_experiments._studies.simulation import Simulation, simulate
from gfm_experiments._studies.sweeps import sweep
from gfm_experiments._studies.tuning import tune_pd

__all__ = [
    "Simulation",
    "critical_clearing_times",
    "domain_of_attraction",
    "nominal_landmarks",
    "simulate",
    "sweep",
    "tune_pd",
]
