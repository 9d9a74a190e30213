"""The simulator of the post-fault tasks."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gfm_env._engine.one_converter import NUMBERS, BlockSimulator, Kernels, Tracer
from gfm_env._engine.outcome import VALUES
from gfm_env._engine.post_fault_kernels import post_fault_kernels
from gfm_env._engine.simulator import LEAD_IN, Trace
from gfm_env._model.parameters import STEP
from gfm_env._model.sequences import Thevenin
from gfm_env._model.zones import ZONES, zone_of
from gfm_env._plants.blocks import has_failed
from gfm_env._tasks.scenario import QUANTITIES, Scenario


class PostFaultSimulator(BlockSimulator):
    """`reset` simulates the fault, and the episode starts at its clearing."""

    scenario_type = np.dtype(
        [(name, "f8") for name in (*NUMBERS, "theta_before", "theta_after")]
        + [("key", "u8"), ("runs", "i8")]
    )
    rows = {name: row for row, name in enumerate(VALUES)}  # noqa: RUF012

    def __getitem__(self, field: str) -> np.ndarray:
        return super().__getitem__("saturated" if field == "authority" else field)

    def describe(self, record: np.void) -> Scenario:
        state = None if math.isnan(record["theta"]) else (record["theta"], record["delta_omega"])
        quantities: dict[str, Any] = {name: float(record[name]) for name in QUANTITIES}
        return Scenario(**quantities, state=state)

    def obstacle(self, record: np.void) -> str:
        voltage = 1.0 if math.isnan(record["theta_before"]) else record["post_fault_voltage"]
        grid = Thevenin(voltage, record["reactance"])
        return "" if record["runs"] else self.task.no_equilibrium(record["p_ref"], grid)

    def landmarks(self) -> dict[str, float]:
        names = ("theta_eq", "theta_sat", "theta_ue", "theta_fail")
        return {name: float(self[name][0]) for name in names}

    def trace(self, corrections: Iterable[Sequence[float]], interval: float) -> Trace:
        scenario, one = self.describe(self.scenarios[0]), self.take(np.array([0]))
        one.reset([replace(scenario, fault_duration=0.0, phase_jump=0.0)])
        tracer = Tracer(one, interval)
        block, grid_phase = tracer.block, 0.0

        def evolve(voltage: Any, faulted: bool, span: float) -> dict[str, Any]:
            block.remaining[0] = span
            one.kernels.evolve(one.blocks, one.settings, voltage, faulted)
            state = block.theta[0], block.theta_ue[0], block.saturated[0], has_failed(block, 0)
            return {"zone": ZONES[zone_of(*state)], "grid_phase": grid_phase}

        if scenario.state is None:
            tracer.run(LEAD_IN, partial(evolve, 1.0, False))
            tracer.run(scenario.fault_duration or 0, partial(evolve, scenario.fault_voltage, True))
        if not has_failed(block, 0):
            block.theta[0] += scenario.phase_jump
            grid_phase -= scenario.phase_jump or 0
        for _ in tracer.steps(corrections):
            tracer.run(STEP, partial(evolve, scenario.post_fault_voltage, False))
        return tracer.rows

    def _compile(self) -> Kernels:
        return post_fault_kernels(self.task.plant, self.task.converter.limiter)
