"""Agents on the same scenarios: the work, its resumption and its stored results."""
