"""The limiters and a whole event, written out again with SciPy. It shares no code with ours."""

import cmath
import itertools
import math

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq


def current(limiter, theta, grid_voltage, reactance, i_max=1.2, beta=-math.pi / 4):
    """In the frame of the grid source. The virtual impedance is found by a search."""
    drop = cmath.exp(1j * theta) - grid_voltage
    if abs(drop) < reactance * i_max:
        return drop / (1j * reactance)
    if limiter == "fixed_angle":
        return i_max * cmath.exp(1j * (theta + beta))
    kind = 1j if limiter == "inductive" else 1
    size = brentq(lambda z: abs(drop / (1j * reactance + kind * z)) - i_max, 0, 10, xtol=1e-13)
    return drop / (1j * reactance + kind * size)


def angles(limiter, event, p_ref, reactance, corrections, inertia=2.0, droop=0.03, frequency=60.0):
    """θ at the end of every step, given the jump and ΔP_ref that each step applied."""
    columns = [event.voltage, event.phase, event.frequency_offset]
    columns.append(
        np.full(len(event.time), reactance) if event.reactance is None else event.reactance
    )

    def grid(time):
        return [np.interp(time, event.time, column) for column in columns]

    def rates(time, state, change, low, high):
        angle, speed, drift = state
        voltage, phase, offset, x = grid(min(max(time, low + 1e-12), high - 1e-12))
        power = voltage * current(limiter, angle - phase - drift, voltage, x).real
        surplus = p_ref + change - power - speed / droop
        return 2 * math.pi * frequency * speed, surplus / (2 * inertia), 2 * math.pi * offset

    state, result = np.array([math.asin(p_ref * reactance), 0, 0]), []
    for step, (jump, change) in enumerate(corrections):
        start, end = 0.02 * step, 0.02 * (step + 1)
        state[0] += jump
        for span in itertools.pairwise(
            sorted({start, end, *event.time[(event.time > start) & (event.time < end)]})
        ):
            state = solve_ivp(rates, span, state, args=(change, *span), rtol=1e-8, atol=1e-10).y[
                :, -1
            ]
        result.append(state[0] - state[2] - grid(end + 1e-10)[1])
    return result
