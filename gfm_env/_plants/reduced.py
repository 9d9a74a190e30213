"""The reduced plant: the swing equation on two power-angle curves.

The power jumps or bends at θ_sat and the frequency bound is a kink, so no step is taken across
either. Time is cut into segments on which the dynamics are smooth: a Runge-Kutta step with mode and
bound frozen, shortened by interpolation to end just past the first event within it.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

from gfm_env._model import FIXED_ANGLE, RESISTIVE, Connection, laws, limiters
from gfm_env._numerics import (
    Record,
    clip,
    cosine,
    first_crossing,
    hermite,
    inlined,
    jitable,
    sine,
)
from gfm_env._plants.blocks import LANES, has_failed
from gfm_env._plants.plant import Plant

_RESOLUTION = 0.3  # A segment lasts at most this many of the fastest time constants,
_LONGEST_SEGMENT = 0.04  # this many s,
_WIDEST_SEGMENT = 0.2  # and this many rad.
_OVERSHOOT = 0.002  # How far past an event a segment ends, as a share of the longest one.
_STEEP = 1 / 12  # The resistive limiter's power leaves θ_sat like a root: its segments are shorter.

_VECTOR = 8
_STRAGGLERS = 4


class _Machine(NamedTuple):
    """The settings that the inner loop needs, held in registers."""

    limiter: int
    v_ref: float
    i_max: float
    beta: float
    inertia: float
    droop: float
    omega_n: float
    omega_min: float
    omega_max: float


@cache
def reduced_plant(limiter: int) -> Plant:
    """The plant with a limiter, which is a constant of its compiled code."""
    power_at = _fixed_angle_power if limiter == FIXED_ANGLE else _virtual_impedance_power
    advance_segment = _segment_function(power_at)

    @jitable
    def advance(block: Record, count: int, task: Record) -> None:
        machine = _Machine(
            limiter,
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
        # Whole vectors of lanes go together while many have time left, then stragglers one by one.
        vectors = (count + _VECTOR - 1) // _VECTOR * _VECTOR
        while unfinished > _STRAGGLERS:
            unfinished = 0
            for i in range(vectors if vectors < LANES else LANES):
                advance_segment(block, i, machine)
                unfinished += block.remaining[i] > 0
        for i in range(count if unfinished else 0):
            while block.remaining[i] > 0:
                advance_segment(block, i, machine)
        for i in range(count):
            saturated = abs(block.theta[i]) >= block.theta_sat[i]
            block.saturated[i] = saturated
            block.power[i] = power_at(block.theta[i], saturated, _connection(block, i, machine))

    @inlined
    def terminal(block: Record, i: int, task: Record) -> tuple[complex, complex]:
        voltage, reactance, theta = block.grid_voltage[i], block.reactance[i], block.theta[i]
        source = complex(voltage * cosine(theta), -voltage * sine(theta))
        c = Connection(limiter, task.v_ref, task.i_max, task.beta, voltage, reactance)
        current = limiters.current(source, block.saturated[i] != 0, c)
        return source + 1j * max(reactance - task.coupling, 0.0) * current, current

    def signals(block: Record, i: int, task: Record) -> dict[str, float]:
        voltage, current = terminal(block, i, task)
        return {"current": abs(current), "reactive_power": (voltage * current.conjugate()).imag}

    fields = ("switch_angle", "longest_segment")
    return Plant(fields, 0.01, _equilibrium, _connect, _place, advance, terminal, signals)


@inlined
def _equilibrium(task: Record, p_ref: float, reactance: float, grid_voltage: float) -> float:
    if laws.has_equilibrium(p_ref, task.v_ref, grid_voltage, reactance, task.i_max):
        return laws.equilibrium_angle(p_ref, task.v_ref, grid_voltage, reactance)
    return math.nan


@inlined
def _connect(block: Record, i: int, task: Record, faulted: bool) -> None:
    # With P_normal − P_saturated taken off its reference, the loop acts as if it never saturated.
    compensated = faulted and task.compensation
    block.switch_angle[i] = math.pi if compensated else block.theta_sat[i]

    stiffness, _ = laws.normal_curve(task.v_ref, block.grid_voltage[i], block.reactance[i])
    if block.switch_angle[i] < math.pi:
        stiffness = max(stiffness, task.i_max * block.grid_voltage[i])
    swing_rate = math.sqrt(task.omega_n * stiffness / (2 * task.inertia))
    damping_rate = 1 / (2 * task.inertia * task.droop)
    block.longest_segment[i] = min(_RESOLUTION / max(swing_rate, damping_rate), _LONGEST_SEGMENT)


@inlined
def _place(block: Record, i: int, task: Record) -> None:
    """θ and Δω are the only states."""


@inlined
def _connection(block: Record, i: int, machine: _Machine) -> Connection:
    grid_voltage, reactance = block.grid_voltage[i], block.reactance[i]
    return Connection(
        machine.limiter, machine.v_ref, machine.i_max, machine.beta, grid_voltage, reactance
    )


@inlined
def _fixed_angle_power(theta: float, saturated: bool, c: Connection) -> float:
    normal = laws.normal_curve(c.voltage, c.grid_voltage, c.reactance)
    limited = limiters.fixed_angle_curve(c.i_max, c.grid_voltage, c.beta)
    amplitude, phase = limited if saturated else normal
    return amplitude * sine(theta + phase)


@inlined
def _virtual_impedance_power(theta: float, saturated: bool, c: Connection) -> float:
    i_max = c.i_max if saturated else math.inf
    c = Connection(c.limiter, c.voltage, i_max, c.beta, c.grid_voltage, c.reactance)
    return limiters.virtual_impedance_power(cosine(theta), sine(theta), c)


def _segment_function(power_at: Callable[[float, bool, Connection], float]) -> Any:
    @inlined
    def advance_segment(block: Record, i: int, machine: _Machine) -> None:
        """Advance one lane to its next event. A lane with no time left stays exactly as it is."""
        theta, omega, grid_speed = block.theta[i], block.delta_omega[i], block.grid_speed[i]
        reference, c = block.p_ref[i] + block.power_change[i], _connection(block, i, machine)
        inertia, droop, drift = machine.inertia, machine.droop, omega - grid_speed
        saturated = abs(theta) >= block.switch_angle[i]
        steep = saturated and machine.limiter == RESISTIVE
        longest = block.longest_segment[i] * (_STEEP if steep else 1.0)
        remaining = 0.0 if has_failed(block, i) else block.remaining[i]
        span = min(min(remaining, longest), _WIDEST_SEGMENT / abs(machine.omega_n * drift))

        # The classical Runge-Kutta step. While the bound holds Δω, its rate moves nothing.
        power = power_at(theta, saturated, c)
        rate_1 = laws.frequency_rate(reference - power, omega, inertia, droop)
        held = (omega >= machine.omega_max) if rate_1 > 0 else (omega <= machine.omega_min)
        turn, push = machine.omega_n * span, 0.0 if held else span
        rise_2, power = 0.5 * push * rate_1, power_at(theta + 0.5 * turn * drift, saturated, c)
        rate_2 = laws.frequency_rate(reference - power, omega + rise_2, inertia, droop)
        rise_3, power = (
            0.5 * push * rate_2,
            power_at(theta + 0.5 * turn * (drift + rise_2), saturated, c),
        )
        rate_3 = laws.frequency_rate(reference - power, omega + rise_3, inertia, droop)
        rise_4, power = push * rate_3, power_at(theta + turn * (drift + rise_3), saturated, c)
        rate_4 = laws.frequency_rate(reference - power, omega + rise_4, inertia, droop)
        theta_rise = turn * (drift + (1 / 6) * (2 * (rise_2 + rise_3) + rise_4))
        omega_rise = push * (1 / 6) * (rate_1 + 2 * (rate_2 + rate_3) + rate_4)
        omega_end, drift_end = omega + omega_rise, drift + omega_rise

        # The share of the step after which the mode changes, or the bound catches or lets go.
        side = math.copysign(1.0, theta if saturated else theta + theta_rise)
        toward = -side if saturated else side
        gap = abs(side * block.switch_angle[i] - theta)
        switches = first_crossing(gap, toward * theta_rise, toward * turn * drift)
        toward = math.copysign(1.0, omega_end)
        gap = abs((machine.omega_max if toward > 0 else machine.omega_min) - omega)
        catches = first_crossing(gap, toward * omega_rise, toward * push * rate_1)
        lets_go = rate_1 / (rate_1 - rate_4) if rate_1 * rate_4 < 0 else 1.0
        event = min(switches, lets_go if held else catches)
        share = min(event + _OVERSHOOT * longest / span, 1.0)

        turning = min(-drift / omega_rise, share) if drift * drift_end < 0 else share
        extreme = theta + hermite(theta_rise, turn * drift, turn * drift_end, turning)
        theta += hermite(theta_rise, turn * drift, turn * drift_end, share)
        omega += hermite(omega_rise, push * rate_1, push * rate_4, share)

        block.theta[i] = theta
        block.delta_omega[i] = clip(omega, machine.omega_min, machine.omega_max)
        block.peak[i] = max(block.peak[i], max(theta, extreme))
        block.trough[i] = min(block.trough[i], min(theta, extreme))
        block.remaining[i] = remaining - share * span

    return advance_segment
