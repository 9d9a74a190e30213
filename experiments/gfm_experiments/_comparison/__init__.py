"""Agents on the same scenarios: the work, its resumption and its stored results."""

from gfm_experiments._comparison.comparing import compare
from gfm_experiments._comparison.results import Results, load_results, report

__all__ = ["Results", "compare", "load_results", "report"]
