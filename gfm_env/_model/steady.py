"""The equilibrium of the whole converter on a grid source, in normal mode.

`own` is a `Converter`, or a kernel's record with the same fields.
"""

import math
from typing import Any, NamedTuple

from gfm_env._model import laws
from gfm_env._model.laws import TINY, Value
from gfm_env._model.limiters import NO_LIMIT, product
from gfm_env._model.sequences import Phasor, Thevenin, flow, size
from gfm_env._numerics.compiler import inlined, jitable
from gfm_env._numerics.functions import angle_of, clip
from gfm_env._numerics.generic import arcsin, arctan, larger, sqrt

_STEEPEST = 1 - 1e-14  # The largest sine of a load angle, at which its slope is still finite.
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
    internal = _internal(power, voltage, grid)
    theta = angle_of(complex(*internal))
    is_carried = abs(_load_sine(power, voltage, grid)) < _STEEPEST
    if is_carried and flow(NO_LIMIT, internal, grid, own.coupling, own.i_max).overload < 1:
        return Rest(theta, voltage, True)
    largest_drop = size((grid.resistance, grid.reactance)) * own.i_max
    edge = laws.saturation_angle(voltage, grid.voltage, largest_drop)
    return Rest(clip(theta, -edge, edge), voltage, False)


@inlined
def load_angle(power: Value, voltage: Value, grid: Thevenin) -> Value:
    """θ at which the internal `voltage` delivers a power, or as much of it as the line carries."""
    return arcsin(_load_sine(power, voltage, grid)) + arctan(grid.resistance / grid.reactance)


@inlined
def set_point(own: Any, p_ref: Value, grid: Thevenin) -> Value:
    """V_set, with which the voltage loop rests at `v_ref` while the converter delivers P_0."""
    return _held_voltage(own, p_ref, own.v_ref, grid)


@inlined
def _load_sine(power: Value, voltage: Value, grid: Thevenin) -> Value:
    """sin(θ − atan(R/X))."""
    impedance = size((grid.resistance, grid.reactance))
    carried = power * impedance - voltage * voltage * grid.resistance / impedance
    return laws.within(carried / larger(voltage * grid.voltage, TINY), -_STEEPEST, _STEEPEST)


@inlined
def _internal(power: Value, voltage: Value, grid: Thevenin) -> Phasor:
    sine = _load_sine(power, voltage, grid)
    scale = voltage / size((grid.resistance, grid.reactance))
    turn = scale * grid.reactance, scale * grid.resistance
    return product((sqrt(1 - sine * sine), sine), turn)


@inlined
def _held_voltage(own: Any, power: Value, voltage: Value, grid: Thevenin) -> Value:
    at = flow(NO_LIMIT, _internal(power, voltage, grid), grid, own.coupling, own.i_max)
    return laws.regulated_voltage(size(at.voltage), at.reactive_power, own.voltage_droop)


@jitable
def _settled_voltage(own: Any, power: float, grid: Thevenin, v_set: float) -> float:
    """E where the loop's error vanishes, by Anderson and Björck; or the bound that it runs into."""
    near, near_error = own.v_ref, v_set - _held_voltage(own, power, own.v_ref, grid)
    if abs(near_error) < _SETTLED:
        return near
    far = own.e_max if near_error > 0 else own.e_min
    far_error = v_set - _held_voltage(own, power, far, grid)
    for _ in range(60 if near_error * far_error < 0 else 0):
        middle = far - far_error * (far - near) / (far_error - near_error)
        error = v_set - _held_voltage(own, power, middle, grid)
        shrunk = near_error * (1 - error / far_error if error / far_error < 1 else 0.5)
        near, near_error = (far, far_error) if error * far_error < 0 else (near, shrunk)
        far, far_error = middle, error
        if abs(error) < _SETTLED:
            break
    return far
