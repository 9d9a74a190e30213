"""What an environment is set to do: the registered tasks and their scenarios."""
