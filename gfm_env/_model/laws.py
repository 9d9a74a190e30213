"""The laws of the lossless converter without filter capacitor, each written once.

They take floats or arrays, and compile into the kernels. Per unit, angles in rad.
"""

import math
from typing import Any, TypeAlias

import numpy as np

from gfm_env._numerics.compiler import inlined

Value: TypeAlias = Any
"""A float, an array of floats or, in the MPC, a symbol."""

LOWEST_ANGLE = -math.pi / 2
"""An episode fails below this angle."""

_TINY = 1e-12  # Stands in for a zero voltage in a denominator.


@inlined
def normal_curve(voltage: Value, grid_voltage: Value, reactance: Value) -> tuple[Value, Value]:
    """Amplitude and phase of P = V V_g sin θ / X, as `power` takes them."""
    return voltage * grid_voltage / reactance, 0.0


@inlined
def saturated_curve(i_max: Value, grid_voltage: Value, beta: Value) -> tuple[Value, Value]:
    """Amplitude and phase of P = I_max V_g cos(θ + β), as `power` takes them."""
    return i_max * grid_voltage, beta + math.pi / 2


@inlined
def power(theta: Value, curve: tuple[Value, Value]) -> Value:
    """Active power on a power-angle curve."""
    amplitude, phase = curve
    return amplitude * np.sin(theta + phase)


@inlined
def frequency_rate(surplus: Value, delta_omega: Value, inertia: Value, droop: Value) -> Value:
    """The swing equation: dΔω/dt, in 1/s, for a surplus P_0 + ΔP_ref − P."""
    # Multiplying by reciprocals lets the compiler take the divisions out of its loops.
    return (surplus - delta_omega * (1 / droop)) * (0.5 / inertia)


@inlined
def saturation_threshold(voltage: Value, grid_voltage: Value, largest_drop: Value) -> Value:
    """The cos θ at and below which |V − V_g| is at least `largest_drop` = X I_max."""
    room = largest_drop * largest_drop - (voltage - grid_voltage) ** 2
    return 1 - room / np.maximum(2 * voltage * grid_voltage, _TINY)


@inlined
def saturation_angle(voltage: Value, grid_voltage: Value, largest_drop: Value) -> Value:
    """θ_sat: 0 for a converter that saturates at every angle, and π for one that never does."""
    return np.arccos(_unit(saturation_threshold(voltage, grid_voltage, largest_drop)))


@inlined
def without_filter(
    voltage: Value, i_max: Value, resistance: Value, reactance: Value, susceptance: Value
) -> tuple[Value, Value]:
    """The voltage and the largest drop that turn `saturation_threshold` into the paper's Eq. 1."""
    drop_squared = (resistance**2 + reactance**2) * i_max * i_max
    drop_squared -= (voltage * susceptance * resistance) ** 2
    return voltage * (1 - reactance * susceptance), np.sqrt(np.maximum(drop_squared, 0.0))


@inlined
def equilibrium_angle(p_ref: Value, voltage: Value, grid_voltage: Value, reactance: Value) -> Value:
    """θ_eq, or π/2 where the line cannot carry P_0."""
    return np.arcsin(_unit(p_ref * reactance / np.maximum(voltage * grid_voltage, _TINY)))


@inlined
def unstable_angle(p_ref: Value, i_max: Value, grid_voltage: Value, beta: Value) -> Value:
    """θ_UE, beyond which the saturated power is below P_0."""
    return np.arccos(_unit(p_ref / np.maximum(i_max * grid_voltage, _TINY))) - beta


@inlined
def zero_crossing_angle(beta: Value) -> Value:
    """θ_ZC, beyond which the saturated converter absorbs power."""
    return math.pi / 2 - beta


@inlined
def failure_angle(theta_sat: Value, beta: Value) -> Value:
    """The angle above which an episode fails: θ_ZC, unless saturation sets in later."""
    return np.maximum(zero_crossing_angle(beta), theta_sat)


@inlined
def has_equilibrium(
    p_ref: Value, voltage: Value, grid_voltage: Value, reactance: Value, i_max: Value
) -> Value:
    """Whether the converter can deliver P_0 in normal mode."""
    sine = p_ref * reactance / np.maximum(voltage * grid_voltage, _TINY)
    cosine = np.sqrt(np.maximum(1 - sine * sine, 0.0))
    return (sine < 1) & (cosine > saturation_threshold(voltage, grid_voltage, reactance * i_max))


@inlined
def _unit(value: Value) -> Value:
    return np.minimum(np.maximum(value, -1.0), 1.0)
