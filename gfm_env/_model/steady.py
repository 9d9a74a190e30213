"""The equilibrium of the whole converter on a grid source, in normal mode.

`own` is a `Converter`, or a kernel's record with the same fields.
"""

import math
from typing import Any, NamedTuple

from gfm_env._model import laws
from gfm_env._model.laws import TINY
from gfm_env._model.limiters import INDUCTIVE, product
from gfm_env._model.sequences import Flow, Phasor, Thevenin, flow, size
from gfm_env._numerics import clip, inlined, jitable

_SETTLED = 1e-11  # The voltage loop's error at which the search for E ends, in p.u.


class Rest(NamedTuple):
    """An equilibrium. Where none `exists`, `theta` is the nearest angle in normal mode."""

    theta: float
    internal_voltage: float
    exists: bool


@jitable
def rest(own: Any, power: float, grid: Thevenin, v_set: float) -> Rest:
    """Where the converter settles if its droop asks for `power`. With `v_set` NaN, E is `v_ref`."""
    power, voltage = clip(power, own.p_min, own.p_max), own.v_ref
    if own.voltage_gain > 0 and not math.isnan(v_set):
        voltage = _settled_voltage(own, power, grid, v_set)
    sine = _load_sine(power, voltage, grid)
    theta = math.asin(clip(sine, -1.0, 1.0)) + math.atan(grid.resistance / grid.reactance)
    internal = _internal(power, voltage, grid)
    if abs(sine) < 1 and flow(INDUCTIVE, internal, grid, own.coupling, own.i_max).overload < 1:
        return Rest(theta, voltage, True)
    largest_drop = size((grid.resistance, grid.reactance)) * own.i_max
    edge = laws.saturation_angle(voltage, grid.voltage, largest_drop)
    return Rest(clip(theta, -edge, edge), voltage, False)


@inlined
def set_point(own: Any, p_ref: float, grid: Thevenin) -> float:
    """V_set, with which the voltage loop rests at `v_ref` while the converter delivers P_0."""
    return _held_voltage(own, p_ref, own.v_ref, grid)


@inlined
def _load_sine(power: float, voltage: float, grid: Thevenin) -> float:
    """sin(θ − atan(R/X)) for a power. Beyond ±1 the line cannot carry it."""
    impedance = size((grid.resistance, grid.reactance))
    carried = power * impedance - voltage * voltage * grid.resistance / impedance
    return carried / max(voltage * grid.voltage, TINY)


@inlined
def _internal(power: float, voltage: float, grid: Thevenin) -> Phasor:
    sine = clip(_load_sine(power, voltage, grid), -1.0, 1.0)
    scale = voltage / size((grid.resistance, grid.reactance))
    turn = scale * grid.reactance, scale * grid.resistance
    return product((math.sqrt(1 - sine * sine), sine), turn)


@jitable
def _held_voltage(own: Any, power: float, voltage: float, grid: Thevenin) -> float:
    at: Flow = flow(INDUCTIVE, _internal(power, voltage, grid), grid, own.coupling, math.inf)
    return laws.regulated_voltage(size(at.voltage), at.reactive_power, own.voltage_droop)


@jitable
def _settled_voltage(own: Any, power: float, grid: Thevenin, v_set: float) -> float:
    """E where the loop's error vanishes, or the bound that it runs into: the Illinois method."""
    near, near_error = own.v_ref, v_set - _held_voltage(own, power, own.v_ref, grid)
    if abs(near_error) < _SETTLED:
        return near
    far = own.e_max if near_error > 0 else own.e_min
    far_error = v_set - _held_voltage(own, power, far, grid)
    for _ in range(60 if near_error * far_error < 0 else 0):
        middle = far - far_error * (far - near) / (far_error - near_error)
        error = v_set - _held_voltage(own, power, middle, grid)
        near, near_error = (far, far_error) if error * far_error < 0 else (near, 0.5 * near_error)
        far, far_error = middle, error
        if abs(error) < _SETTLED:
            break
    return far
