"""Training with Stable-Baselines3. `train` can be imported without the `rl` extra."""
