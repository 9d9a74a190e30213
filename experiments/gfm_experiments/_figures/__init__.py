"""Pictures, drawn with matplotlib."""

from gfm_experiments._figures.canvas import figure, legend_beside
from gfm_experiments._figures.learning import learning_curve
from gfm_experiments._figures.networks import network_episode
from gfm_experiments._figures.phase_planes import domains
from gfm_experiments._figures.responses import episode, response

__all__ = [
    "domains",
    "episode",
    "figure",
    "learning_curve",
    "legend_beside",
    "network_episode",
    "response",
]
