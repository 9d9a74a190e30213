"""The files that users write: study configurations and scenario tables."""
