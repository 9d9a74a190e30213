"""Playing episodes: the one runner, its record and its verdicts."""
