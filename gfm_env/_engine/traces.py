"""Finely sampled replays of an episode, from before the fault on."""

import math
from collections.abc import Iterable
from types import SimpleNamespace

import numpy as np

from gfm_env._engine.post_fault import kernels_for
from gfm_env._engine.rules import zone
from gfm_env._engine.simulator import Simulator
from gfm_env._model.parameters import STEP
from gfm_env._plants import PLANTS
from gfm_env._plants.blocks import ZONES, Record, has_failed
from gfm_env._tasks.task import Task

FAULT_START = 0.1
"""When the fault starts on a trace's time axis, in s."""


def trace(
    task: Task, scenario: np.void, corrections: Iterable[tuple[float, float]], interval: float
) -> list[dict[str, float | str]]:
    """One row of signals about every `interval` seconds, until the corrections end or θ fails.

    `scenario` is a drawn `SCENARIO` record, and `corrections` holds the jump and ΔP_ref that the
    episode applied in each step. A row's `total_jump` is the sum of the jumps so far, Δθ_c.
    """
    at_rest = np.array([scenario])
    at_rest["fault_duration"] = at_rest["phase_jump"] = 0.0
    simulator = Simulator(task, 1)
    simulator.reset(at_rest)
    block, settings = _named(simulator.blocks[0]), _named(simulator.settings[0])
    evolve, signals = kernels_for(task.plant).evolve, PLANTS[task.plant].signals
    rows: list[dict[str, float | str]] = []
    time = total_jump = 0.0

    def run(duration: float, voltage: float, faulted: bool = False) -> None:
        nonlocal time
        samples = math.ceil(duration / interval - 1e-9)
        for sample in range(samples + 1):
            if rows and rows[-1]["zone"] == "red":
                return
            span = duration / samples if sample else 0.0
            block.remaining[0] = span
            evolve(simulator.blocks, simulator.settings, voltage, faulted)
            block.jump[0], time = 0.0, time + span
            if sample == 0 and rows and rows[-1]["time"] == round(time, 9):
                rows.pop()  # An instant is shown after its jumps.
            rows.append(
                {
                    "time": round(time, 9),
                    "theta": block.theta[0],
                    "delta_omega": block.delta_omega[0],
                    "mode": 1 - block.saturated[0],
                    "grid_voltage": voltage,
                    "power": block.power[0],
                    "total_jump": total_jump,
                    "applied_power": block.power_change[0],
                    "zone": ZONES[zone(block, 0)],
                    **signals(block, 0, settings),
                }
            )

    if math.isnan(scenario["theta"]):
        run(FAULT_START, 1.0)
        run(scenario["fault_duration"], scenario["fault_voltage"], faulted=True)
    if not has_failed(block, 0):
        block.theta[0] += scenario["phase_jump"]
    for jump, power_change in corrections:
        block.jump[0], block.power_change[0] = jump, power_change
        total_jump += jump
        run(STEP, scenario["post_fault_voltage"])
    return rows


def _named(record: Record) -> SimpleNamespace:
    """A record with its fields as attributes, as kernels see it. Arrays stay views."""
    return SimpleNamespace(**{name: record[name] for name in record.dtype.names})
