"""Whatever users enter as an agent, behind one interface."""

from gfm_experiments._entrants.entering import Agents, enter, enter_all
from gfm_experiments._entrants.entrant import AgentLike, Entrant
from gfm_experiments._entrants.forms import Runs, Team, Wrapped

__all__ = ["AgentLike", "Agents", "Entrant", "Runs", "Team", "Wrapped", "enter", "enter_all"]
