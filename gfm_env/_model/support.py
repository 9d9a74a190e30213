"""What a grid asks of a converter: the power of an ideal source, and reactive current in a sag.

The ideal source is linear and has no current limit. It has the converter's inertia and droop, and
its angle δ follows the source's φ through the reactance X_0. The laws take floats, arrays and
CasADi's symbols.
"""

from gfm_env._model import laws
from gfm_env._model.laws import TINY, Value
from gfm_env._numerics.compiler import inlined
from gfm_env._numerics.generic import larger, smaller, sqrt

SAG_VOLTAGE = 0.9
"""Reactive current is asked for while the terminal voltage is below this, in p.u."""

REACTIVE_GAIN = 2.0
"""That current for one p.u. of voltage that is missing, up to the rated current."""


@inlined
def wanted_power(p_ref: Value, lead: Value, reactance: Value, grid_voltage: Value) -> Value:
    """P_wanted, where the ideal source has the `lead` δ − φ."""
    return smaller(grid_voltage, 1.0) * laws.within(p_ref + lead / reactance)


@inlined
def ideal_step(
    state: tuple[Value, Value],
    time: Value,
    grid_speed: Value,
    reactance: Value,
    inertia: float,
    droop: float,
    omega_n: float,
) -> tuple[Value, Value]:
    """By how much the ideal source's lead and speed rise in a short time.

    For a linear system this nested series is the classical Runge-Kutta step.
    """
    lead_rise = speed_rise = 0.0 * time
    for share in (1 / 4, 1 / 3, 1 / 2, 1.0):
        lead, speed = state[0] + lead_rise, state[1] + speed_rise
        lead_rise = share * time * omega_n * (speed - grid_speed)
        speed_rise = (
            share * time * laws.frequency_rate(-lead * (1 / reactance), speed, inertia, droop)
        )
    return lead_rise, speed_rise


@inlined
def ideal_rate(reactance: Value, inertia: float, droop: float, omega_n: float) -> Value:
    """The fastest rate of the ideal source, in 1/s."""
    return larger(sqrt(omega_n / (2 * inertia * reactance)), 1 / (2 * inertia * droop))


@inlined
def reactive_current(terminal_voltage: Value, reactive_power: Value) -> Value:
    """That of the positive sequence, positive where it holds the voltage up."""
    return reactive_power / larger(terminal_voltage, TINY)


@inlined
def missing_current(terminal_voltage: Value, reactive_power: Value) -> Value:
    """What the reactive current lacks in a sag; 0 outside one."""
    wanted = smaller(REACTIVE_GAIN * (1 - terminal_voltage), 1.0)
    lack = wanted - reactive_current(terminal_voltage, reactive_power)
    return larger(lack, 0.0) * (terminal_voltage < SAG_VOLTAGE)


@inlined
def heat(current: Value, i_max: float) -> Value:
    """The losses beyond those of the rated current, as a share of what they are at the limit."""
    excess = smaller(current, i_max) ** 2 - 1
    return larger(excess, 0.0) / larger(i_max * i_max - 1, TINY)
