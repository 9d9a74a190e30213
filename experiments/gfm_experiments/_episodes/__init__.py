"""Playing episodes: the one runner, its record and its verdicts."""

from gfm_experiments._episodes.record import SCORES
from gfm_experiments._episodes.runner import (
    DECISION_TIMEOUT,
    AgentError,
    Runner,
    batch_size,
    check_timeout,
)
from gfm_experiments._episodes.verdicts import ERROR, LOST, NO_EQUILIBRIUM, RECOVERED, UNDECIDED

__all__ = [
    "DECISION_TIMEOUT",
    "ERROR",
    "LOST",
    "NO_EQUILIBRIUM",
    "RECOVERED",
    "SCORES",
    "UNDECIDED",
    "AgentError",
    "Runner",
    "batch_size",
    "check_timeout",
]
