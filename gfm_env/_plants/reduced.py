"""The reduced plant: the swing equation on two power-angle curves.

The power jumps at θ_sat and the frequency bound is a kink, so no step is taken across either.
Time is cut into segments on which the dynamics are smooth: a Runge-Kutta step with mode and bound
frozen, shortened by interpolation to end just past the first event within it.
"""

import math
from typing import NamedTuple

from gfm_env._model import laws
from gfm_env._numerics.compiler import inlined, jitable
from gfm_env._numerics.functions import clip, first_crossing, hermite, sine
from gfm_env._plants.blocks import LANES, Record, has_failed

FIELDS = ("switch_angle", "longest_segment")

_RESOLUTION = 0.3  # A segment lasts at most this many of the fastest time constants,
_LONGEST_SEGMENT = 0.04  # this many s,
_WIDEST_SEGMENT = 0.2  # and this many rad.
_OVERSHOOT = 0.002  # How far past an event a segment ends, as a share of the longest one.

_VECTOR = 8
_STRAGGLERS = 4


class _Machine(NamedTuple):
    """The settings that the inner loop needs, held in registers."""

    v_ref: float
    i_max: float
    beta: float
    inertia: float
    droop: float
    omega_n: float
    omega_min: float
    omega_max: float


@inlined
def equilibrium(task: Record, p_ref: float, reactance: float, grid_voltage: float) -> float:
    return float(laws.equilibrium_angle(p_ref, task.v_ref, grid_voltage, reactance))


@inlined
def can_rest(task: Record, p_ref: float, reactance: float, grid_voltage: float) -> bool:
    return bool(laws.has_equilibrium(p_ref, task.v_ref, grid_voltage, reactance, task.i_max))


@inlined
def connect(block: Record, i: int, task: Record, faulted: bool) -> None:
    # With P_normal − P_saturated taken off its reference, the loop acts as if it never saturated.
    compensated = faulted and task.compensation
    block.switch_angle[i] = math.pi if compensated else block.theta_sat[i]

    stiffness, _ = laws.normal_curve(task.v_ref, block.grid_voltage[i], block.reactance[i])
    if block.switch_angle[i] < math.pi:
        saturated, _ = laws.saturated_curve(task.i_max, block.grid_voltage[i], task.beta)
        stiffness = max(stiffness, saturated)
    swing_rate = math.sqrt(task.omega_n * stiffness / (2 * task.inertia))
    damping_rate = 1 / (2 * task.inertia * task.droop)
    block.longest_segment[i] = min(_RESOLUTION / max(swing_rate, damping_rate), _LONGEST_SEGMENT)


@inlined
def place(block: Record, i: int, task: Record) -> None:
    """θ and Δω are the only states."""


@jitable
def advance(block: Record, count: int, task: Record) -> None:
    machine = _Machine(
        task.v_ref,
        task.i_max,
        task.beta,
        task.inertia,
        task.droop,
        task.omega_n,
        task.omega_min,
        task.omega_max,
    )
    unfinished = 0
    for i in range(count):
        block.theta[i] += block.jump[i]
        block.peak[i] = max(block.peak[i], block.theta[i])
        block.trough[i] = min(block.trough[i], block.theta[i])
        unfinished += block.remaining[i] > 0
    # Whole vectors of lanes go together while many have time left, then the stragglers one by one.
    while unfinished > _STRAGGLERS:
        unfinished = 0
        for i in range(min(-(-count // _VECTOR) * _VECTOR, LANES)):
            _advance_segment(block, i, machine)
            unfinished += block.remaining[i] > 0
    for i in range(count if unfinished else 0):
        while block.remaining[i] > 0:
            _advance_segment(block, i, machine)
    for i in range(count):
        saturated = abs(block.theta[i]) >= block.theta_sat[i]
        amplitude, phase = _curve(block, i, machine, saturated)
        block.saturated[i] = saturated
        block.power[i] = amplitude * sine(block.theta[i] + phase)


def signals(block: Record, i: int, task: Record) -> dict[str, float]:
    return {}


@inlined
def _curve(block: Record, i: int, machine: _Machine, saturated: bool) -> tuple[float, float]:
    normal = laws.normal_curve(machine.v_ref, block.grid_voltage[i], block.reactance[i])
    limited = laws.saturated_curve(machine.i_max, block.grid_voltage[i], machine.beta)
    return limited if saturated else normal


@inlined
def _rate(
    theta: float, omega: float, reference: float, curve: tuple[float, float], machine: _Machine
) -> float:
    amplitude, phase = curve
    surplus = reference - amplitude * sine(theta + phase)
    return float(laws.frequency_rate(surplus, omega, machine.inertia, machine.droop))


@inlined
def _advance_segment(block: Record, i: int, machine: _Machine) -> None:
    """Advance one lane to its next event. A lane with no time left stays exactly as it is."""
    theta, omega = block.theta[i], block.delta_omega[i]
    reference = block.p_ref[i] + block.power_change[i]
    saturated = abs(theta) >= block.switch_angle[i]
    curve = _curve(block, i, machine, saturated)
    remaining = 0.0 if has_failed(block, i) else block.remaining[i]
    span = min(remaining, block.longest_segment[i], _WIDEST_SEGMENT / abs(machine.omega_n * omega))

    # The classical Runge-Kutta step. While the bound holds Δω, its rate moves nothing.
    rate_1 = _rate(theta, omega, reference, curve, machine)
    held = (omega >= machine.omega_max) if rate_1 > 0 else (omega <= machine.omega_min)
    turn, push = machine.omega_n * span, 0.0 if held else span
    omega_2 = omega + 0.5 * push * rate_1
    rate_2 = _rate(theta + 0.5 * turn * omega, omega_2, reference, curve, machine)
    omega_3 = omega + 0.5 * push * rate_2
    rate_3 = _rate(theta + 0.5 * turn * omega_2, omega_3, reference, curve, machine)
    omega_4 = omega + push * rate_3
    rate_4 = _rate(theta + turn * omega_3, omega_4, reference, curve, machine)
    theta_rise = turn * (1 / 6) * (omega + 2 * (omega_2 + omega_3) + omega_4)
    omega_rise = push * (1 / 6) * (rate_1 + 2 * (rate_2 + rate_3) + rate_4)
    omega_end = omega + omega_rise

    # The share of the step after which the mode changes, or the bound catches or lets go.
    side = math.copysign(1.0, theta if saturated else theta + theta_rise)
    toward = -side if saturated else side
    gap = abs(side * block.switch_angle[i] - theta)
    switches = first_crossing(gap, toward * theta_rise, toward * turn * omega)
    toward = math.copysign(1.0, omega_end)
    gap = abs((machine.omega_max if toward > 0 else machine.omega_min) - omega)
    catches = first_crossing(gap, toward * omega_rise, toward * push * rate_1)
    lets_go = rate_1 / (rate_1 - rate_4) if rate_1 * rate_4 < 0 else 1.0
    event = min(switches, lets_go if held else catches)
    share = min(event + _OVERSHOOT * block.longest_segment[i] / span, 1.0)

    turning = min(-omega / omega_rise, share) if omega * omega_end < 0 else share
    extreme = theta + hermite(theta_rise, turn * omega, turn * omega_end, turning)
    theta += hermite(theta_rise, turn * omega, turn * omega_end, share)
    omega += hermite(omega_rise, push * rate_1, push * rate_4, share)

    block.theta[i] = theta
    block.delta_omega[i] = clip(omega, machine.omega_min, machine.omega_max)
    block.peak[i] = max(block.peak[i], theta, extreme)
    block.trough[i] = min(block.trough[i], theta, extreme)
    block.remaining[i] = remaining - share * span
