"""A check of the MPC's action on a finely stepped model. It is not part of the paper's problem.

The paper predicts in Euler steps of 20 ms. On a stiff grid or with little inertia those are
unstable where the plant is not: normal mode looks worse than staying at θ_sat, or no plan seems to
exist, and full effort throws θ from one saturated side to the other.

So where the converter would recover if left alone, an action must not take that away. Where the
Euler steps are too coarse, or the plan puts off leaving saturation, it must also not raise the cost
of leaving the converter alone from then on. That cost can then only fall, so the converter cannot
be kept from its equilibrium.
"""

import math
from collections.abc import Sequence

import numpy as np

from gfm_agents._mpc.problem import Constants, Problem, power
from gfm_env._model import laws
from gfm_env._model.parameters import STEP
from gfm_env._model.zones import LOWEST_ANGLE
from gfm_env._numerics.compiler import kernel
from gfm_env._numerics.functions import clip
from gfm_env._tasks.task import Task

_RESOLUTION = 0.05  # A step lasts at most this many of the fastest time constants.
_LONGEST = 60.0  # s
_SATURATION_COST = 0.01  # In rad², so that staying in saturation is never free.
_AT_REST = 0.01  # The amplitude below which a swing is over, in rad.


def does_harm(
    constants: Constants,
    now: Problem,
    task: Task,
    corrections: Sequence[tuple[float, float]],
    stalls: bool = False,
) -> bool:
    """Whether the last of the corrections for the coming steps is worse than none.

    `stalls` says that the plan behind it leaves θ where it is.
    """
    steps, (lowest, highest) = np.array(corrections, float), map(float, task.omega_bounds)
    if not steps[-1].any():
        return False
    acting = _cost(constants, now, lowest, highest, steps)
    if acting < math.inf and not stalls and _predicts_well(constants, now):
        return False
    steps[-1] = 0
    return acting > _cost(constants, now, lowest, highest, steps)


def _predicts_well(constants: Constants, now: Problem) -> bool:
    """Whether the Euler steps resolve the power loop, and keep a fifth of its damping or more."""
    time_constant = 2 * constants.inertia * constants.droop
    stiffness = now.voltage * now.grid_voltage * math.cos(now.theta_eq) / now.reactance
    damping_lost = STEP * constants.omega_n * constants.droop * stiffness
    return time_constant > 4 * STEP and damping_lost < 0.8


@kernel
def _cost(
    constants: Constants, now: Problem, lowest: float, highest: float, corrections: np.ndarray
) -> float:
    """∫ (θ − θ_eq)² dt with the corrections and then none; infinite without a recovery."""
    inertia, droop, omega_n = constants.inertia, constants.droop, constants.omega_n
    swing_rate = math.sqrt(omega_n * now.voltage * now.grid_voltage / now.reactance / (2 * inertia))
    parts = math.ceil(STEP * max(swing_rate, 0.25 / (2 * inertia * droop)) / _RESOLUTION)
    time, theta, omega, cost = STEP / parts, now.theta, now.delta_omega, 0.0
    for step in range(int(_LONGEST / STEP)):
        reference = now.p_ref
        if step < len(corrections) and abs(theta) >= now.theta_sat:
            theta, reference = theta + corrections[step, 0], reference + corrections[step, 1]
        for _ in range(parts):  # The leapfrog rule, with the damping at the middle of the step.
            theta += 0.5 * time * omega_n * omega
            saturated, error = abs(theta) >= now.theta_sat, theta - now.theta_eq
            surplus = reference - power(constants, now, theta, saturated)
            middle = omega + 0.5 * time * laws.frequency_rate(surplus, omega, inertia, droop)
            omega += time * laws.frequency_rate(surplus, middle, inertia, droop)
            omega = clip(omega, lowest, highest)
            theta += 0.5 * time * omega_n * omega
            cost += time * (error * error + _SATURATION_COST * saturated)
        if not LOWEST_ANGLE < theta < max(constants.theta_zc, now.theta_sat):
            break
        amplitude = math.hypot(theta - now.theta_eq, omega_n * omega / swing_rate)
        if step >= len(corrections) and amplitude < _AT_REST and abs(theta) < now.theta_sat:
            return cost
    return math.inf
