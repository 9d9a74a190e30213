"""Results as text, Markdown and HTML."""

from gfm_experiments._reporting.html import write_report
from gfm_experiments._reporting.leaderboard import Standings, with_regret
from gfm_experiments._reporting.text import for_terminal, plain_text

__all__ = ["Standings", "for_terminal", "plain_text", "with_regret", "write_report"]
