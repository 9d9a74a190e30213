"""The whole converter as a circuit of three phases, integrated by SciPy. It shares no code with
ours, and no sequence algebra: faults are made of phase voltages, Kirchhoff's laws give the
currents, and the powers and the positive sequence are means of the waveforms over a cycle."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, fsolve

BALANCED = np.exp(-2j * np.pi / 3 * np.arange(3))
CYCLE = np.exp(2j * np.pi * np.arange(12) / 12)
CLARKE = np.array([[2, -1, -1], [0, math.sqrt(3), -math.sqrt(3)]]) / 3


def faulted(kind, depth):
    """The source's phase voltages to ground. The zero sequence stays in them."""
    a, b, c = BALANCED
    middle = (b + c) / 2
    return {
        "three_phase": depth * BALANCED,
        "line_line": np.array([a, middle + depth * (b - middle), middle + depth * (c - middle)]),
        "line_ground": np.array([depth * a, b, c]),
        "two_line_ground": np.array([a, depth * b, depth * c]),
    }[kind]


def forward_part(phases):
    """The phasor of what turns forwards in the plane of the three waveforms."""
    alpha, beta = CLARKE @ np.outer(phases, CYCLE).real
    return np.mean((alpha + 1j * beta) / CYCLE)


@dataclass
class Circuit:
    limiter: str = "inductive"
    p_ref: float = 0.871
    reactance: float = 0.46
    x_over_r: float = math.inf
    coupling: float = 0.16
    i_max: float = 1.2
    inertia: float = 2.0
    droop: float = 0.03
    frequency: float = 60.0
    voltage_gain: float = 0.0
    voltage_droop: float = 0.05
    e_min: float = 0.5
    e_max: float = 1.15
    p_min: float = -1e3
    p_max: float = 1e3

    def solve(self, theta, size, source):
        """What the terminal measures. The converter's star point floats."""
        line = (self.reactance - self.coupling) * (1j + 1 / self.x_over_r)
        drop = size * np.exp(1j * theta) * BALANCED - source

        def currents(added):
            own = 1j * self.coupling + added * (1j if self.limiter == "inductive" else 1)
            laws = np.block([[(own + line) * np.eye(3), np.ones((3, 1))], [np.ones(3), 0]])
            return np.linalg.solve(laws, [*drop, 0])[:3]

        def excess(added):
            return abs(currents(added)).max() - self.i_max

        current = currents(brentq(excess, 0, 10, xtol=1e-11) if excess(0) > 0 else 0)
        voltage = source + line * current
        waves = (np.outer(one, CYCLE).real for one in (voltage, current))
        forward = forward_part(voltage)
        return {
            "power": 2 * np.mean(next(waves) * next(waves)),
            "reactive_power": (forward * forward_part(current).conjugate()).imag,
            "terminal_voltage": abs(forward),
            "internal_voltage": size,
            "current": abs(current).max(),
            "negative_current": abs(forward_part(current[[0, 2, 1]])),
            "highest_voltage": abs(voltage - voltage.mean()).max(),
            "lowest_voltage": abs(voltage - voltage.mean()).min(),
        }

    def run(self, source, duration, corrections):
        """The signals at the end of each step, for its jump, ΔP_ref and change of E."""
        start = fsolve(lambda x: self.solve(x[0], 1, BALANCED)["power"] - self.p_ref, 0.0)[0]
        rest = self.solve(start, 1.0, BALANCED)
        v_set = rest["terminal_voltage"] + self.voltage_droop * rest["reactive_power"]

        def signals(state, offset, phases):
            theta, speed, size, high, low = state
            size = np.clip(np.clip(size, self.e_min, self.e_max) + offset, self.e_min, self.e_max)
            now = self.solve(theta, size, phases)
            speed += min(0, 0.01 * (self.p_max - now["power"]) + min(high, 0))
            speed += max(0, 0.01 * (self.p_min - now["power"]) + max(low, 0))
            return now | {"theta": theta, "delta_omega": speed}

        def rates(_, state, change, offset, phases):
            now, (_, speed, size, high, low) = signals(state, offset, phases), state
            error = v_set - self.voltage_droop * now["reactive_power"] - now["terminal_voltage"]
            stopped = size >= self.e_max if error > 0 else size <= self.e_min
            over, under = 0.1 * (self.p_max - now["power"]), 0.1 * (self.p_min - now["power"])
            return (
                2 * math.pi * self.frequency * now["delta_omega"],
                (self.p_ref + change - now["power"] - speed / self.droop) / (2 * self.inertia),
                0 if stopped else self.voltage_gain * error,
                over if high < 0 else min(over, 0),
                under if low > 0 else max(under, 0),
            )

        state, rows = np.array([start, 0, 1, 0, 0]), []
        for step, (jump, change, offset) in enumerate(corrections):
            state[0] += jump
            ends = 0.02 * step, 0.02 * (step + 1)
            for span in itertools.pairwise(sorted({*ends, np.clip(duration, *ends)})):
                phases = source if span[1] <= duration else BALANCED
                solution = solve_ivp(
                    rates, span, state, "RK23", args=(change, offset, phases), rtol=1e-5, atol=1e-7
                )
                state = solution.y[:, -1].clip(
                    [-9, -9, self.e_min, -9, 0], [9, 9, self.e_max, 0, 9]
                )
            rows.append(signals(state, offset, phases))
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}
