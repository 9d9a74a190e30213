"""The oracle: the best action sequence for the true plant and the environment's own reward."""
