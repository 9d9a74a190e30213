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


class Machine(NamedTuple):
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
    coupling: float
    voltage_gain: float
    voltage_droop: float
    e_min: float
    e_max: float
    p_min: float
    p_max: float


class Model(NamedTuple):
    """A set of equations. Its functions take a block and a lane first.

    Attributes
    ----------
    fields : tuple of str
        Its own fields of a block.
    load : (block, i, machine) -> State
    store : (block, i, state, machine)
        Holds the states within their bounds.
    rates : (block, i, state, limited, machine) -> State
        Unless `limited`, they are those of normal mode whatever the current.
    terminal : (block, i, machine) -> Terminal
    """

    fields: tuple[str, ...]
    load: Callable[[Record, int, Machine], State]
    store: Callable[[Record, int, State, Machine], None]
    rates: Callable[[Record, int, State, bool, Machine], State]
    terminal: Callable[[Record, int, Machine], Terminal]


@inlined
def machine_of(task: Record, limiter: int) -> Machine:
    swing = task.inertia, task.droop, task.omega_n, task.omega_min, task.omega_max
    loop = task.voltage_gain, task.voltage_droop, task.e_min, task.e_max
    circuit = limiter, task.v_ref, task.i_max, task.beta
    return Machine(*circuit, *swing, task.coupling, *loop, task.p_min, task.p_max)


@inlined
def _swing(
    block: Record, i: int, x: State, power: float, speed: float, m: Machine
) -> tuple[float, float]:
    """dθ/dt and dΔω/dt."""
    surplus = block.p_ref[i] + block.power_change[i] - power
    rate = laws.frequency_rate(surplus, x.delta_omega, m.inertia, m.droop)
    return m.omega_n * (speed - block.grid_speed[i]), rate


@inlined
def _load_swing(block: Record, i: int, m: Machine) -> State:
    return State(block.theta[i], block.delta_omega[i], m.v_ref, 0.0, 0.0)


@inlined
def _store_swing(block: Record, i: int, x: State, m: Machine) -> None:
    block.theta[i], block.delta_omega[i] = x.theta, clip(x.delta_omega, m.omega_min, m.omega_max)


@inlined
def _connection(block: Record, i: int, i_max: float, m: Machine) -> Connection:
    return Connection(m.limiter, m.v_ref, i_max, m.beta, block.grid_voltage[i], block.reactance[i])


@inlined
def _papers_power(block: Record, i: int, theta: float, limited: bool, m: Machine) -> float:
    c = _connection(block, i, m.i_max if limited else math.inf, m)
    if m.limiter != FIXED_ANGLE:
        return limiters.virtual_impedance_power(cosine(theta), sine(theta), c)
    normal = laws.normal_curve(c.voltage, c.grid_voltage, c.reactance)
    saturated = limiters.fixed_angle_curve(m.i_max, c.grid_voltage, c.beta)
    amplitude, phase = saturated if limited else normal
    return amplitude * sine(theta + phase)


@inlined
def _papers_rates(block: Record, i: int, x: State, limited: bool, m: Machine) -> State:
    power = _papers_power(block, i, x.theta, limited, m)
    return State(*_swing(block, i, x, power, x.delta_omega, m), 0.0, 0.0, 0.0)


@inlined
def _papers_terminal(block: Record, i: int, m: Machine) -> Terminal:
    theta, c = block.theta[i], _connection(block, i, m.i_max, m)
    saturated = abs(theta) >= block.theta_sat[i]
    source = complex(c.grid_voltage * cosine(theta), -c.grid_voltage * sine(theta))
    current = limiters.current(source, saturated, c)
    voltage = source + 1j * max(c.reactance - m.coupling, 0.0) * current
    power = _papers_power(block, i, theta, saturated, m)
    return Terminal(voltage, current, 0j, 0j, power, m.v_ref, block.delta_omega[i], saturated)


PAPERS_MODEL = Model((), _load_swing, _store_swing, _papers_rates, _papers_terminal)


@inlined
def _load_whole(block: Record, i: int, m: Machine) -> State:
    loops = m.v_ref + block.voltage_rise[i], block.s_high[i], block.s_low[i]
    return State(block.theta[i], block.delta_omega[i], *loops)


@inlined
def _store_whole(block: Record, i: int, x: State, m: Machine) -> None:
    _store_swing(block, i, x, m)
    block.voltage_rise[i] = clip(x.internal_voltage, m.e_min, m.e_max) - m.v_ref
    block.s_high[i], block.s_low[i] = min(x.s_high, 0.0), max(x.s_low, 0.0)


@inlined
def _applied_voltage(block: Record, i: int, x: State, m: Machine) -> float:
    """E with an agent's change, which cannot take it beyond its bounds."""
    own = clip(x.internal_voltage, m.e_min, m.e_max)
    return clip(own + block.voltage_offset[i], m.e_min, m.e_max)


@inlined
def _flow(block: Record, i: int, internal: complex, i_max: float, m: Machine) -> Flow:
    negative = block.negative_d[i], block.negative_q[i]
    grid = Thevenin(block.grid_voltage[i], block.reactance[i], block.resistance[i], negative)
    return sequences.flow(m.limiter, (internal.real, internal.imag), grid, m.coupling, i_max)


@inlined
def _speed(x: State, power: float, m: Machine) -> float:
    integrals = min(x.s_high, 0.0), max(x.s_low, 0.0)
    return x.delta_omega + laws.power_limit_speed(power, *integrals, m.p_min, m.p_max)


@inlined
def _whole_rates(block: Record, i: int, x: State, limited: bool, m: Machine) -> State:
    voltage, turn = _applied_voltage(block, i, x, m), unit_phasor(x.theta)
    internal = complex(voltage * turn.real, voltage * turn.imag)
    at = _flow(block, i, internal, m.i_max if limited else math.inf, m)
    loop = size(at.voltage), at.reactive_power, m.voltage_gain, m.voltage_droop
    high, low = laws.power_limit_rates(at.power, m.p_min, m.p_max)
    return State(
        *_swing(block, i, x, at.power, _speed(x, at.power, m), m),
        laws.without_wind_up(
            laws.voltage_rate(block.v_set[i], *loop), x.internal_voltage, m.e_min, m.e_max
        ),
        laws.without_wind_up(high, x.s_high, -math.inf, 0.0),
        laws.without_wind_up(low, x.s_low, 0.0, math.inf),
    )


@inlined
def _whole_terminal(block: Record, i: int, m: Machine) -> Terminal:
    x = _load_whole(block, i, m)
    voltage, turn = _applied_voltage(block, i, x, m), unit_phasor(x.theta)
    at, back = _flow(block, i, voltage * turn, m.i_max, m), turn.conjugate()
    return Terminal(
        complex(*at.voltage) * back,
        complex(*at.current) * back,
        complex(*at.negative_voltage) * back,
        complex(*at.negative_current) * back,
        at.power,
        voltage,
        _speed(x, at.power, m),
        at.overload >= 1,
    )


@inlined
def is_papers(block: Record, i: int, task: Record) -> bool:
    """Whether the whole converter on its present grid is the paper's."""
    is_balanced = block.negative_d[i] == 0 and block.negative_q[i] == 0
    return is_balanced and block.resistance[i] == 0 and not task.has_loops


_WHOLE_FIELDS = "voltage_rise", "s_high", "s_low"  # E is `v_ref` and its rise, so that 0 is rest.
WHOLE_MODEL = Model(_WHOLE_FIELDS, _load_whole, _store_whole, _whole_rates, _whole_terminal)
