"""The Gymnasium and PettingZoo faces of the engine."""

from gfm_env._envs.conditions import conditions, label_of
from gfm_env._envs.single import GFMEnv
from gfm_env._envs.vector import GFMVectorEnv
from gfm_env._envs.wrappers import SkipIdleSteps, simulator_of, simulators_of

__all__ = [
    "GFMEnv",
    "GFMVectorEnv",
    "SkipIdleSteps",
    "conditions",
    "label_of",
    "simulator_of",
    "simulators_of",
]
