"""Training with Stable-Baselines3. Only `train` can be imported without the `rl` extra."""
