"""The equations of the reduced plant: the paper's converter, and the whole one.

The paper's has the states θ and Δω on a balanced and lossless grid. The whole converter adds the
sequences, resistance, the voltage loop and the power limits; without them it is the paper's.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from gfm_env._model import laws, limiters, sequences
from gfm_env._model.limiters import FIXED_ANGLE, Connection
from gfm_env._model.sequences import Flow, Thevenin, size
from gfm_env._numerics.compiler import Record, inlined
from gfm_env._numerics.functions import clip, cosine, sine, unit_phasor
from gfm_env._plants.plant import Terminal


class State(NamedTuple):
    """The continuous states, or their rates of change."""

    theta: float
    delta_omega: float
    internal_voltage: float
    s_high: float
    s_low: float


class Model(NamedTuple):
    """A set of equations. Its functions take a block and a lane first, and the task last.

    Attributes
    ----------
    fields : tuple of str
        Its own fields of a block.
    load : (block, i, task) -> State
    store : (block, i, state, task)
        Holds the states within their bounds.
    rates : (block, i, state, limited, task) -> State
        Unless `limited`, they are those of normal mode whatever the current.
    terminal : (block, i, task) -> Terminal
    """

    fields: tuple[str, ...]
    load: Callable[[Record, int, Record], State]
    store: Callable[[Record, int, State, Record], None]
    rates: Callable[[Record, int, State, bool, Record], State]
    terminal: Callable[[Record, int, Record], Terminal]


@inlined
def _swing(
    block: Record, i: int, x: State, power: float, speed: float, task: Record
) -> tuple[float, float]:
    """dθ/dt and dΔω/dt."""
    surplus = block.p_ref[i] + block.power_change[i] - power
    rate = laws.frequency_rate(surplus, x.delta_omega, task.inertia, task.droop)
    return task.omega_n * (speed - block.grid_speed[i]), rate


@inlined
def _load_swing(block: Record, i: int, task: Record) -> State:
    return State(block.theta[i], block.delta_omega[i], task.v_ref, 0.0, 0.0)


@inlined
def _store_swing(block: Record, i: int, x: State, task: Record) -> None:
    block.theta[i] = x.theta
    block.delta_omega[i] = clip(x.delta_omega, task.omega_min, task.omega_max)


@inlined
def _connection(block: Record, i: int, i_max: float, task: Record) -> Connection:
    return Connection(
        task.limiter, task.v_ref, i_max, task.beta, block.grid_voltage[i], block.reactance[i]
    )


@inlined
def _papers_power(block: Record, i: int, theta: float, limited: bool, task: Record) -> float:
    c = _connection(block, i, task.i_max if limited else math.inf, task)
    if task.limiter != FIXED_ANGLE:
        return limiters.virtual_impedance_power(cosine(theta), sine(theta), c)
    normal = laws.normal_curve(c.voltage, c.grid_voltage, c.reactance)
    saturated = limiters.fixed_angle_curve(task.i_max, c.grid_voltage, c.beta)
    amplitude, phase = saturated if limited else normal
    return amplitude * sine(theta + phase)


@inlined
def _papers_rates(block: Record, i: int, x: State, limited: bool, task: Record) -> State:
    power = _papers_power(block, i, x.theta, limited, task)
    return State(*_swing(block, i, x, power, x.delta_omega, task), 0.0, 0.0, 0.0)


@inlined
def _papers_terminal(block: Record, i: int, task: Record) -> Terminal:
    theta, c = block.theta[i], _connection(block, i, task.i_max, task)
    saturated = abs(theta) >= block.theta_sat[i]
    source = complex(c.grid_voltage * cosine(theta), -c.grid_voltage * sine(theta))
    current = limiters.current(source, saturated, c)
    voltage = source + 1j * max(c.reactance - task.coupling, 0.0) * current
    power = _papers_power(block, i, theta, saturated, task)
    return Terminal(voltage, current, 0j, 0j, power, task.v_ref, block.delta_omega[i], saturated)


PAPERS_MODEL = Model((), _load_swing, _store_swing, _papers_rates, _papers_terminal)


@inlined
def _load_whole(block: Record, i: int, task: Record) -> State:
    loops = task.v_ref + block.voltage_rise[i], block.s_high[i], block.s_low[i]
    return State(block.theta[i], block.delta_omega[i], *loops)


@inlined
def _store_whole(block: Record, i: int, x: State, task: Record) -> None:
    _store_swing(block, i, x, task)
    block.voltage_rise[i] = clip(x.internal_voltage, task.e_min, task.e_max) - task.v_ref
    block.s_high[i], block.s_low[i] = min(x.s_high, 0.0), max(x.s_low, 0.0)


@inlined
def _applied_voltage(block: Record, i: int, x: State, task: Record) -> float:
    """E with an agent's change, which cannot take it beyond its bounds."""
    own = clip(x.internal_voltage, task.e_min, task.e_max)
    return clip(own + block.voltage_offset[i], task.e_min, task.e_max)


@inlined
def _flow(block: Record, i: int, internal: complex, i_max: float, task: Record) -> Flow:
    negative = block.negative_d[i], block.negative_q[i]
    grid = Thevenin(block.grid_voltage[i], block.reactance[i], block.resistance[i], negative)
    return sequences.flow(task.limiter, (internal.real, internal.imag), grid, task.coupling, i_max)


@inlined
def _speed(x: State, power: float, task: Record) -> float:
    integrals = min(x.s_high, 0.0), max(x.s_low, 0.0)
    return x.delta_omega + laws.power_limit_speed(power, *integrals, task.p_min, task.p_max)


@inlined
def _whole_rates(block: Record, i: int, x: State, limited: bool, task: Record) -> State:
    voltage, turn = _applied_voltage(block, i, x, task), unit_phasor(x.theta)
    internal = complex(voltage * turn.real, voltage * turn.imag)
    at = _flow(block, i, internal, task.i_max if limited else math.inf, task)
    loop = size(at.voltage), at.reactive_power, task.voltage_gain, task.voltage_droop
    high, low = laws.power_limit_rates(at.power, task.p_min, task.p_max)
    return State(
        *_swing(block, i, x, at.power, _speed(x, at.power, task), task),
        laws.without_wind_up(
            laws.voltage_rate(block.v_set[i], *loop), x.internal_voltage, task.e_min, task.e_max
        ),
        laws.without_wind_up(high, x.s_high, -math.inf, 0.0),
        laws.without_wind_up(low, x.s_low, 0.0, math.inf),
    )


@inlined
def _whole_terminal(block: Record, i: int, task: Record) -> Terminal:
    x = _load_whole(block, i, task)
    voltage, turn = _applied_voltage(block, i, x, task), unit_phasor(x.theta)
    at, back = _flow(block, i, voltage * turn, task.i_max, task), turn.conjugate()
    return Terminal(
        complex(*at.voltage) * back,
        complex(*at.current) * back,
        complex(*at.negative_voltage) * back,
        complex(*at.negative_current) * back,
        at.power,
        voltage,
        _speed(x, at.power, task),
        at.overload >= 1,
    )


@inlined
def is_papers(block: Record, i: int, task: Record) -> bool:
    """Whether the whole converter on its present grid is the paper's."""
    is_balanced = block.negative_d[i] == 0 and block.negative_q[i] == 0
    return is_balanced and block.resistance[i] == 0 and not task.has_loops


WHOLE_INPUTS = "resistance", "negative_d", "negative_q", "v_set", "voltage_offset"
# E is `v_ref` and its rise, so that 0 is rest.
_WHOLE_FIELDS = "voltage_rise", "s_high", "s_low", *WHOLE_INPUTS
WHOLE_MODEL = Model(_WHOLE_FIELDS, _load_whole, _store_whole, _whole_rates, _whole_terminal)
