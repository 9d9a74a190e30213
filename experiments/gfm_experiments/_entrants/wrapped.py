"""An agent together with the wrappers that it was trained behind."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gymnasium as gym


@dataclass(frozen=True)
class Wrapped:
    """An agent that needs wrappers around its environment, such as a frame stack or a normaliser.

    It can stand wherever an agent can. In a command it is written ``AGENT@my_module:wrap``. The
    score is always that of the environment inside the wrappers.

    Parameters
    ----------
    agent
        Any agent but a built-in one: a policy file, ``"module:factory"``, an object or a function.
    wrap : callable or str
        Takes a Gymnasium environment and returns it wrapped; or ``"module:function"``.

    Examples
    --------
    >>> from functools import partial
    >>> from gfm_experiments import compare
    >>> unit_range = partial(gym.wrappers.RescaleAction, min_action=0, max_action=1)
    >>> agents = {"mine": Wrapped(lambda _: [0, 0], unit_range), "same": "full-effort"}
    >>> compare(agents, regret=False).leaderboard["rank"].tolist()
    [1, 1]
    """

    agent: Any
    wrap: Callable[[gym.Env], gym.Env] | str


def check_wrapped(outer: Any, inner: gym.Env) -> gym.Env:
    """Return what a user's function made of `inner`, if episodes in it can be scored."""
    layers = [outer]
    while isinstance(layers[-1], gym.Wrapper) and layers[-1] is not inner:
        layers.append(layers[-1].env)
    if layers[-1] is not inner:
        raise TypeError(
            "the function must return the environment that it is given, inside Gymnasium "
            f"wrappers, got {outer!r}"
        )
    for layer in layers:
        if isinstance(layer, gym.wrappers.NormalizeObservation) and layer.update_running_mean:
            raise ValueError(
                "this NormalizeObservation would learn new statistics while it is scored: set its "
                "obs_rms to that of the training, and update_running_mean to False"
            )
    return outer
