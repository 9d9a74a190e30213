"""Defaults that the library and the commands share. It imports nothing, to keep --help quick."""

DECISION_TIMEOUT = 60.0
"""How long a user's agent may take for one decision unless they say otherwise, in s."""
