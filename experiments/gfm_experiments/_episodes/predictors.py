"""Any agent as one function: (observation, state, episode_start) to (action, state)."""

import copy
import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from gfm_agents import Agent

Predictor = Callable[[np.ndarray, Any, np.ndarray], tuple[Any, Any]]


def predictor(agent: Any) -> Predictor:
    """Call a `predict` or a function with those of Stable-Baselines3's keywords that it takes."""
    function = getattr(agent, "predict", agent)
    try:
        parameters = dict(inspect.signature(function).parameters)
    except ValueError:  # Some compiled functions have no signature.
        parameters = {}
    takes_any = any(one.kind is one.VAR_KEYWORD for one in parameters.values())
    taken = [
        name
        for name in ("state", "episode_start", "deterministic")
        if name in list(parameters)[1:] or (takes_any and function is not agent)
    ]

    def predict(observation: np.ndarray, state: Any, episode_start: np.ndarray) -> tuple[Any, Any]:
        offered = {"state": state, "episode_start": episode_start, "deterministic": True}
        result = function(observation, **{name: offered[name] for name in taken})
        has_state = isinstance(result, tuple) and len(result) == 2 and np.ndim(result[0]) > 0
        return result if has_state else (result, None)

    return predict


def is_for_one_converter(
    agent: Any, observation: np.ndarray, action_shape: tuple[int, ...]
) -> bool:
    """Whether an agent of unknown kind has no action for a network's joined observation."""
    if isinstance(agent, Agent) or action_shape == (2,):
        return False
    with suppress(Exception):
        return np.shape(predictor(agent)(observation, None, np.ones(1, bool))[0]) != action_shape
    return True


def for_each_converter(build: Callable[[], Any], count: int) -> Predictor:
    """One agent a converter, so that none shares its memory."""
    agents = [build() for _ in range(count)]
    if count > 1 and agents[0] is agents[1]:
        agents = [copy.deepcopy(agent) for agent in agents]
    predictors = list(map(predictor, agents))

    def predict(observation: np.ndarray, state: Any, episode_start: np.ndarray) -> tuple[Any, Any]:
        parts = zip(predictors, np.split(observation, count), state or [None] * count, strict=True)
        actions, states = zip(
            *(one(seen, own, episode_start) for one, seen, own in parts), strict=True
        )
        return np.concatenate(actions), states

    return predict
