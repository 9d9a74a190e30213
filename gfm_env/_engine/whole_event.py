"""The simulator of the tasks that take one converter through a whole event."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from gfm_env._engine.event_draws import EVENT_SCENARIO, final_grid
from gfm_env._engine.event_rules import ride_through_rules
from gfm_env._engine.grid_support_rules import grid_support_rules
from gfm_env._engine.one_converter import BlockSimulator, Tracer
from gfm_env._engine.outcome import Outcome
from gfm_env._engine.settings import named
from gfm_env._engine.simulator import LEAD_IN, Trace
from gfm_env._model import laws
from gfm_env._model.events import FAULT_TYPES, TIME, Event, event_of, table_of
from gfm_env._model.parameters import STEP, check_at_rest
from gfm_env._model.steady import rest
from gfm_env._tasks.one_converter import RideThroughTask
from gfm_env._tasks.scenario import Scenario

_TRACED = "grid_phase", "internal_voltage", "lowest_voltage", "highest_voltage", "negative_current"


class EventSimulator(BlockSimulator):
    """An episode starts with its event."""

    task: RideThroughTask
    scenario_type = EVENT_SCENARIO
    rules = ride_through_rules

    def describe(self, record: np.void) -> Scenario:
        first, count = record["first_row"], record["rows"]
        table = record["table"][:count] if first < 0 else self.tables[first : first + count]
        names = ["reactance", "p_ref", "impedance_error"]
        if min(record["x_over_r"], *self.task.ranges["x_over_r"]) < math.inf:
            names.append("x_over_r")
        point: dict[str, Any] = {name: float(record[name]) for name in names}
        if math.isnan(record["theta"]):
            return Scenario(event=event_of(table), **point)
        event, state = event_of(table), (record["theta"], record["delta_omega"])
        after = {"post_fault_voltage": event.voltage[-1], "phase_jump": -event.phase[-1]}
        return Scenario(state=state, **after, **point)

    def obstacle(self, record: np.void) -> str:
        task, p_ref = self.task, record["p_ref"]
        if record["settles"]:
            return ""
        try:
            check_at_rest(task.converter, p_ref)
        except ValueError as error:
            return str(error)
        if not record["starts"]:
            grid = task.thevenin(record["reactance"], record["x_over_r"])
            return task.no_equilibrium(p_ref, grid)
        grid, offset = final_grid(named(record), self.tables, own := task.converter)
        power = min(max(p_ref - offset / own.droop, own.p_min), own.p_max)
        return f"when the event is over, {task.no_equilibrium(power, grid, record['v_set'])}"

    def landmarks(self) -> dict[str, float]:
        converter, record = self.task.converter, named(self.scenarios[0])
        grid, offset = final_grid(record, self.tables, converter)
        final = rest(converter, record.p_ref - offset / converter.droop, grid, record.v_set)
        largest_drop = math.hypot(grid.resistance, grid.reactance) * converter.i_max
        edge = laws.saturation_angle(final.internal_voltage, grid.voltage, largest_drop)
        theta_eq = float(self["theta_eq"][0])
        return {"theta_eq": theta_eq, "theta_sat": float(edge), "theta_fail": math.pi}

    def trace(self, corrections: Iterable[Sequence[float]], interval: float) -> Trace:
        scenario, one = self.describe(self.scenarios[0]), self.take(np.array([0]))
        if scenario.event is not None:
            one.tables = table_of(scenario.event)
            one.tables[:, TIME] += LEAD_IN
            one.scenarios["first_row"] = 0
        one._start(np.array([0]), one.scenarios.copy(), one.new_outcome())

        def signals(now: Outcome) -> dict[str, float]:
            own = {"theta_ref": block.theta_eq[0], "reactance": block.reactance[0]}
            own |= {name: now.get(name)[0] for name in _TRACED}
            if self.task.action_size > 2:
                own["wanted_power"] = now.get("wanted_power")[0]
                own["applied_voltage"] = block.voltage_offset[0]
            return own

        block = (tracer := Tracer(one, interval, signals)).block
        tracer.run(0.0 if scenario.event is None else LEAD_IN)
        return tracer.replay(corrections)

    def peek(self, actions: np.ndarray) -> Outcome:
        """`step` for a search, which has no use for observations."""
        outcome = self.new_outcome()
        self._step(actions, outcome._replace(observations=outcome.observations[:0]))
        return outcome

    def put_at(self, theta: np.ndarray, delta_omega: np.ndarray) -> None:
        """Give the reduced plant these states at the present time, as if it had never failed."""
        self["theta"] = self["peak"] = self["trough"] = theta
        self["delta_omega"], self["terminated"], self["remaining"] = delta_omega, 0, 0
        self.peek(np.empty(0))

    def grid_ahead(self) -> tuple[float, ...] | None:
        """The first environment's grid during its next step; None unless that is constant."""
        block = named(self.blocks[0])
        if block.longest_stair[0] < STEP or block.row_time[0] < block.clock[0] + STEP + 1e-6:
            return None
        fields = block.grid_voltage, block.reactance, block.grid_speed, block.theta_eq
        return tuple(field[0] for field in (*fields, block.negative_d, block.negative_q))

    def _pin(self, scenarios: Sequence[Scenario]) -> np.ndarray:
        pins, types = super()._pin(scenarios), {name: k for k, name in enumerate(FAULT_TYPES)}
        pins["first_row"] = -1
        pins["fault_type"] = [types.get(one.fault_type or "", -1) for one in scenarios]
        if given := {id(one.event): one.event for one in scenarios if one.event is not None}:
            places = dict(zip(given, self._store(list(given.values())), strict=True))
            for pin, scenario in zip(pins, scenarios, strict=True):
                if (event := scenario.event) is not None:
                    pin["first_row"], pin["rows"] = places[id(event)], len(event.time)
        return pins

    def _store(self, events: list[Event]) -> list[int]:
        """Keep the tables that are in use, add those of `events`, and return where they start."""
        using = (self.scenarios["first_row"] >= 0) & (self.scenarios["rows"] > 0)
        starts, counts = self.scenarios["first_row"][using], self.scenarios["rows"][using]
        old, first, which = np.unique(starts, return_index=True, return_inverse=True)
        kept = [self.tables[at : at + count] for at, count in zip(old, counts[first], strict=True)]
        tables = [*kept, *map(table_of, events)]
        places = np.cumsum([0, *map(len, tables)])
        self.tables, self.scenarios["first_row"][using] = np.concatenate(tables), places[which]
        for event in events:
            self._warn_if_unchecked([] if event.reactance is None else event.reactance)
        return places[len(kept) : -1].tolist()


class GridSupportSimulator(EventSimulator):
    rules = grid_support_rules
