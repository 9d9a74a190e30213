"""Whatever users enter as an agent, behind one interface."""

from gfm_experiments._entrants.entrant import AgentLike, Agents, Entrant, enter, enter_all
from gfm_experiments._entrants.references import digest, forget, module_source, search_first
from gfm_experiments._entrants.wrapped import Wrapped

__all__ = [
    "AgentLike",
    "Agents",
    "Entrant",
    "Wrapped",
    "digest",
    "enter",
    "enter_all",
    "forget",
    "module_source",
    "search_first",
]
