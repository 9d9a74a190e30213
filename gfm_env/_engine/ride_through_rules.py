"""The ride-through task: stay near the equilibrium, and out of saturation."""

import numpy as np

from gfm_env._engine.event_kernels import Rules
from gfm_env._numerics.compiler import Record, inlined
from gfm_env._plants.blocks import has_failed


@inlined
def _score(block: Record, i: int, task: Record) -> tuple[float, float]:
    error, saturated = block.theta[i] - block.theta_eq[i], block.saturated[i]
    penalty = task.angle_penalty * (error * error) + task.light_yellow_penalty * saturated
    return penalty, float(saturated | has_failed(block, i))


@inlined
def _nothing_more(*_: Record | np.ndarray) -> None:
    """It has no states, values or observations of its own."""


RIDE_THROUGH = Rules("ride_through", 2, (), (), _nothing_more, _score, _nothing_more, _nothing_more)
