"""Steady-state formulas of a current-limited grid-forming converter.

They follow Arjomandi-Nezhad et al. (arXiv:2308.01020), with the filter capacitor and the
resistance that the reduced plant leaves out. With `susceptance` and `resistance` at zero they are
the reduced plant's own laws.

Everything is in per unit and rad. `theta` is the angle of the converter's d axis ahead of the grid
voltage; it and `grid_voltage` may be arrays. `susceptance` is that of the filter capacitor,
B = C ω_n ω, and `resistance` that of grid and transformer.

Examples
--------
>>> round(float(saturation_angle(1.0)), 4)
0.5593
>>> round(float(saturation_angle(1.0, grid=Grid(reactance=1.06))), 4)
1.3786
"""

import numpy as np

from gfm_env._model import laws
from gfm_env._model.laws import Value
from gfm_env._model.parameters import Converter, Grid

__all__ = [
    "equilibrium_angle",
    "normal_power",
    "saturated_power",
    "saturated_voltage",
    "saturation_angle",
    "unstable_angle",
    "zero_crossing_angle",
]

_CONVERTER, _GRID = Converter(), Grid()


def equilibrium_angle(
    grid_voltage: Value = 1.0, *, converter: Converter = _CONVERTER, grid: Grid = _GRID
) -> Value:
    """θ_eq = asin(P_0 X / (V V_g)); NaN where the line cannot carry P_0."""
    angle = laws.equilibrium_angle(converter.p_ref, converter.v_ref, grid_voltage, grid.reactance)
    return np.where(angle < np.pi / 2, angle, np.nan)[()]


def saturation_angle(
    grid_voltage: Value = 1.0,
    *,
    converter: Converter = _CONVERTER,
    grid: Grid = _GRID,
    susceptance: float = 0.0,
    resistance: float = 0.0,
) -> Value:
    """θ_sat, the paper's Eq. 1: 0 if the converter always saturates, π if it never does.

    Exact without resistance. With it, a term B R sin θ is dropped, as in the paper.
    """
    voltage, drop = laws.without_filter(
        converter.v_ref, converter.i_max, resistance, grid.reactance, susceptance
    )
    return laws.saturation_angle(voltage, grid_voltage, drop)


def unstable_angle(grid_voltage: Value = 1.0, *, converter: Converter = _CONVERTER) -> Value:
    """θ_UE = acos(P_0 / (I_max V_g)) − β; NaN where the saturated power never reaches P_0."""
    angle = laws.unstable_angle(converter.p_ref, converter.i_max, grid_voltage, converter.beta)
    return np.where(converter.p_ref <= converter.i_max * grid_voltage, angle, np.nan)[()]


def zero_crossing_angle(*, converter: Converter = _CONVERTER) -> float:
    """θ_ZC = π/2 − β."""
    return float(laws.zero_crossing_angle(converter.beta))


def normal_power(
    theta: Value,
    grid_voltage: Value = 1.0,
    *,
    converter: Converter = _CONVERTER,
    grid: Grid = _GRID,
) -> Value:
    """P = V V_g sin θ / X."""
    return laws.power(theta, laws.normal_curve(converter.v_ref, grid_voltage, grid.reactance))


def saturated_power(
    theta: Value,
    grid_voltage: Value = 1.0,
    *,
    converter: Converter = _CONVERTER,
    grid: Grid = _GRID,
    susceptance: float = 0.0,
) -> Value:
    """P = I_max V_g cos(θ + β) / (1 − X B)."""
    curve = laws.saturated_curve(converter.i_max, grid_voltage, converter.beta)
    return laws.power(theta, curve) / (1 - grid.reactance * susceptance)


def saturated_voltage(
    theta: Value,
    grid_voltage: Value = 1.0,
    *,
    converter: Converter = _CONVERTER,
    grid: Grid = _GRID,
    susceptance: float = 0.0,
    resistance: float = 0.0,
) -> Value:
    """The terminal voltage in saturation, as the complex number V_d + j V_q.

    Without the capacitor its parts are the paper's Eqs. 2 and 3.
    """
    impedance = complex(resistance, grid.reactance)
    current = converter.i_max * np.exp(1j * converter.beta)
    source = grid_voltage * np.exp(-1j * theta)
    return (source + impedance * current) / (1 + 1j * susceptance * impedance)
