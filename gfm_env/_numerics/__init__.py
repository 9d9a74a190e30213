"""How the project compiles, and the branch-free mathematics of its kernels."""

from gfm_env._numerics.compiler import Record, inlined, jitable, kernel, source_digest
from gfm_env._numerics.functions import (
    angle_of,
    clip,
    cosine,
    first_crossing,
    hermite,
    sine,
    squared,
    unit_phasor,
)
from gfm_env._numerics.generic import cos, larger, sin, smaller, sqrt
from gfm_env._numerics.streams import between, episode_key, gaussian, next_stream, pick

__all__ = [
    "Record",
    "angle_of",
    "between",
    "clip",
    "cos",
    "cosine",
    "episode_key",
    "first_crossing",
    "gaussian",
    "hermite",
    "inlined",
    "jitable",
    "kernel",
    "larger",
    "next_stream",
    "pick",
    "sin",
    "sine",
    "smaller",
    "source_digest",
    "sqrt",
    "squared",
    "unit_phasor",
]
