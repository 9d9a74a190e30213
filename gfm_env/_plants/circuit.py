"""The equations of the detailed plant: an averaged converter behind an LC filter and a line.

A dq quantity is the complex number d + jq in the controller's frame, which leads the grid voltage
by θ. Per unit, times in s. docs/detailed-plant.md gives the reason for each constant.
"""

import math
from typing import NamedTuple

from gfm_env._model import laws, limiters
from gfm_env._model.limiters import FIXED_ANGLE, Connection
from gfm_env._numerics.compiler import inlined, jitable
from gfm_env._numerics.functions import squared, unit_phasor

# From the paper.
VOLTAGE_SET_POINT = 1.01  # V_0, for a `v_ref` of 1
REACTIVE_SET_POINT = 0.0645  # Q_0
REACTIVE_DROOP = 0.1  # D_q
FORCING_MARGIN = 0.95
MODULATION_LIMIT = 2.12  # 1200 V DC and 400 V AC, with space-vector modulation

# Our choice.
X_OVER_R = 20.0
FILTER_REACTANCE = 0.15
FILTER_RESISTANCE = 0.005
SUSCEPTANCE = 0.05
DAMPING_RESISTANCE = 1.0  # In series with the capacitor.
CURRENT_BANDWIDTH = 2 * math.pi * 800  # rad/s
VOLTAGE_KP = 0.75
VOLTAGE_KI = 100.0  # 1/s
STIFF_GRID = 0.3  # Below this X the integral gain grows, to keep the loop ahead of the swing.
FEED_FORWARD = 0.25  # The share of the grid current that is added to the current demand.
TRACKING_RATE = 100.0  # Of the voltage loop's anti-windup, in 1/s.
RELEASE_LEVEL = 0.9  # Saturation ends when the demand is below this share of I_max.
REACTIVE_BANDWIDTH = 10.0  # rad/s


class Circuit(NamedTuple):
    """The parameters that a task or a scenario can change, and the inputs."""

    limiter: int
    v_ref: float
    inertia: float
    droop: float
    i_max: float
    beta: float
    omega_n: float
    omega_min: float
    omega_max: float
    forced_saturation: bool
    reactance: float
    grid_voltage: float
    grid_speed: float
    power_reference: float
    compensating: bool


class State(NamedTuple):
    """The continuous states, or their rates of change."""

    theta: float
    delta_omega: float
    filtered_q: float
    converter_current: complex
    capacitor_voltage: complex
    grid_current: complex
    current_integral: complex
    voltage_integral: complex


@inlined
def terminal_voltage(x: State) -> complex:
    return x.capacitor_voltage + DAMPING_RESISTANCE * (x.converter_current - x.grid_current)


@inlined
def complex_power(x: State) -> complex:
    return terminal_voltage(x) * x.grid_current.conjugate()


@inlined
def voltage_reference(reactive_power: float, c: Circuit) -> float:
    """The reactive droop."""
    return VOLTAGE_SET_POINT * c.v_ref + REACTIVE_DROOP * (REACTIVE_SET_POINT - reactive_power)


@inlined
def current_reference(x: State, limiting: bool, c: Circuit) -> complex:
    """What the voltage loop demands, scaled to I_max or replaced by I_max at the angle β."""
    if c.limiter != FIXED_ANGLE:
        return _capped(_demand(x, c), c.i_max)
    return c.i_max * unit_phasor(c.beta) if limiting else _demand(x, c)


@inlined
def limits(x: State, limiting: bool, c: Circuit) -> bool:
    """The limiter's next decision, given its last."""
    switches = c.limiter == FIXED_ANGLE  # Scaling is continuous, so it cannot chatter.
    level = c.i_max * (RELEASE_LEVEL if limiting & switches else 1.0)
    forced = c.forced_saturation & switches & is_beyond_threshold(x, FORCING_MARGIN, c)
    return forced | (squared(_demand(x, c)) > level * level)


@inlined
def is_beyond_threshold(x: State, margin: float, c: Circuit) -> bool:
    """Whether cos θ is below `margin` times the threshold of the paper's Eq. 1."""
    voltage, drop = laws.without_filter(
        voltage_reference(x.filtered_q, c),
        c.i_max,
        c.reactance / X_OVER_R,
        c.reactance,
        SUSCEPTANCE,
    )
    threshold = laws.saturation_threshold(voltage, c.grid_voltage, drop)
    return unit_phasor(-x.theta).real < margin * threshold


@inlined
def rates(x: State, limiting: bool, c: Circuit) -> State:
    """The rate of change of every state."""
    omega = 1 + x.delta_omega
    voltage, power = terminal_voltage(x), complex_power(x)
    wanted_voltage = voltage_reference(x.filtered_q, c)
    turn = unit_phasor(-x.theta)

    # Strategy C takes the lossless P_normal − P_saturated off the reference.
    capacity, _ = laws.normal_curve(wanted_voltage, c.grid_voltage, c.reactance)
    if c.limiter == FIXED_ANGLE:
        limited = c.grid_voltage * (c.i_max * unit_phasor(c.beta) * turn.conjugate()).real
    else:
        connection = _connection(wanted_voltage, c)
        limited = limiters.virtual_impedance_power(turn.real, -turn.imag, connection)
    taken = -capacity * turn.imag - limited if c.compensating & limiting else 0.0
    surplus = c.power_reference - power.real - taken
    frequency_rate = laws.frequency_rate(surplus, x.delta_omega, c.inertia, c.droop)
    held = x.delta_omega >= c.omega_max if frequency_rate > 0 else x.delta_omega <= c.omega_min

    # Anti-windup. With the fixed angle, the demand tracks the current that normal mode would need,
    # so it falls below the release level only where normal mode can last. With scaling, what is
    # cut off is fed back, which at rest leaves a voltage error in phase with the current.
    reference, error = current_reference(x, limiting, c), wanted_voltage - voltage
    if c.limiter != FIXED_ANGLE:
        voltage_loop = _integral_gain(c) * (error + (reference - _demand(x, c)) * (1 / VOLTAGE_KP))
    elif limiting:
        voltage_loop = TRACKING_RATE * (_normal_current(x, c) - _demand(x, c))
    else:
        voltage_loop = _integral_gain(c) * error

    # The current loop's zero cancels the filter's pole. It unwinds at the modulation limit.
    kp, ki = CURRENT_BANDWIDTH * FILTER_REACTANCE / c.omega_n, CURRENT_BANDWIDTH * FILTER_RESISTANCE
    error = reference - x.converter_current
    coupling = 1j * omega * FILTER_REACTANCE * x.converter_current
    wanted_bridge = kp * error + x.current_integral + voltage + coupling
    bridge = _capped(wanted_bridge, MODULATION_LIMIT)

    across_filter = bridge - voltage - coupling - FILTER_RESISTANCE * x.converter_current
    into_shunt = x.converter_current - x.grid_current
    into_capacitor = into_shunt - 1j * omega * SUSCEPTANCE * x.capacitor_voltage
    across_line = voltage - c.grid_voltage * turn - _line(omega, c) * x.grid_current
    return State(
        theta=c.omega_n * (x.delta_omega - c.grid_speed),
        delta_omega=0.0 if held else frequency_rate,
        filtered_q=REACTIVE_BANDWIDTH * (power.imag - x.filtered_q),
        converter_current=c.omega_n / FILTER_REACTANCE * across_filter,
        capacitor_voltage=c.omega_n / SUSCEPTANCE * into_capacitor,
        grid_current=c.omega_n / c.reactance * across_line,
        current_integral=ki * error + ki / kp * (bridge - wanted_bridge),
        voltage_integral=voltage_loop,
    )


@jitable
def settled(theta: float, delta_omega: float, limiting: bool, c: Circuit) -> State:
    """The state in which everything but the swing equation is at rest."""
    omega = 1 + delta_omega
    line = 1 / _line(omega, c)
    shunt = 1 / complex(DAMPING_RESISTANCE, -1 / (omega * SUSCEPTANCE))
    source = c.grid_voltage * unit_phasor(-theta)
    if limiting:
        imposed = limiters.current(source, True, _connection(c.v_ref, c))
        voltage = (imposed + line * source) / (line + shunt)
    else:  # Q is quadratic in V, and with it the droop law: a V² + b V = V_ref(Q = 0).
        a, b = -REACTIVE_DROOP * line.imag, 1 + REACTIVE_DROOP * (line * source).imag
        unloaded = voltage_reference(0.0, c)
        voltage = complex(2 * unloaded / (b + math.sqrt(b * b + 4 * a * unloaded)))
    grid_current = line * (voltage - source)
    current = grid_current + shunt * voltage
    x = State(
        theta=theta,
        delta_omega=delta_omega,
        filtered_q=(voltage * grid_current.conjugate()).imag,
        converter_current=current,
        capacitor_voltage=voltage * (1 - DAMPING_RESISTANCE * shunt),
        grid_current=grid_current,
        current_integral=FILTER_RESISTANCE * current,
        voltage_integral=0j,
    )
    missing = (_normal_current(x, c) if limiting else current) - _demand(x, c)
    return State(*x[:-1], missing)


@inlined
def _demand(x: State, c: Circuit) -> complex:
    """The voltage loop's output."""
    voltage = terminal_voltage(x)
    proportional = VOLTAGE_KP * (voltage_reference(x.filtered_q, c) - voltage)
    feed_forward = FEED_FORWARD * x.grid_current + 1j * SUSCEPTANCE * voltage
    return proportional + x.voltage_integral + feed_forward


@inlined
def _normal_current(x: State, c: Circuit) -> complex:
    """The current that would bring the terminal voltage to its reference, up to I_max."""
    line, wanted = _line(1.0, c), voltage_reference(x.filtered_q, c)
    change = (wanted - terminal_voltage(x)) * line.conjugate() * (1 / squared(line))
    return _capped(x.grid_current + change + 1j * SUSCEPTANCE * wanted, c.i_max)


@inlined
def _line(omega: float, c: Circuit) -> complex:
    return complex(c.reactance / X_OVER_R, omega * c.reactance)


@inlined
def _integral_gain(c: Circuit) -> float:
    stiffer = max(STIFF_GRID / c.reactance, 1.0)
    return VOLTAGE_KI * stiffer * stiffer


@inlined
def _connection(voltage: float, c: Circuit) -> Connection:
    return Connection(c.limiter, voltage, c.i_max, c.beta, c.grid_voltage, c.reactance)


@inlined
def _capped(z: complex, radius: float) -> complex:
    return z * (radius / math.sqrt(squared(z))) if squared(z) > radius * radius else z
