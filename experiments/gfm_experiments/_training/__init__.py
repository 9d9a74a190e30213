"""Training with Stable-Baselines3. `train` can be imported without the `rl` extra."""

from gfm_experiments._training.recipes import train

__all__ = ["train"]
