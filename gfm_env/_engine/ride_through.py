"""The simulator of the ride-through task."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from gfm_env._engine.event_draws import EVENT_SCENARIO, final_grid
from gfm_env._engine.one_converter import BlockSimulator, Tracer
from gfm_env._engine.outcome import Outcome
from gfm_env._engine.ride_through_kernels import RIDE_THROUGH_VALUES, ride_through_kernels
from gfm_env._engine.settings import named
from gfm_env._engine.simulator import LEAD_IN, Trace
from gfm_env._model import EVENT_COLUMNS, STEP, Event, event_of, laws, table_of
from gfm_env._model.sequences import Thevenin
from gfm_env._tasks import Scenario


class RideThroughSimulator(BlockSimulator):
    """An episode starts with its event.

    Attributes
    ----------
    tables : ndarray
        The rows of all events that were given. It is replaced, never changed, so copies share it.
    """

    scenario_type = EVENT_SCENARIO
    rows = {name: row for row, name in enumerate(RIDE_THROUGH_VALUES)}  # noqa: RUF012
    kernels_for = ride_through_kernels
    tables = np.empty((0, len(EVENT_COLUMNS)))

    def describe(self, record: np.void) -> Scenario:
        first, count = record["first_row"], record["rows"]
        table = record["table"][:count] if first < 0 else self.tables[first : first + count]
        point = {name: float(record[name]) for name in ("reactance", "p_ref", "impedance_error")}
        if math.isnan(record["theta"]):
            return self.task.scenario(event=event_of(table), **point)
        event, state = event_of(table), (record["theta"], record["delta_omega"])
        after = {"post_fault_voltage": event.voltage[-1], "phase_jump": -event.phase[-1]}
        return self.task.scenario(state=state, **after, **point)

    def obstacle(self, record: np.void) -> str:
        if record["settles"]:
            return ""
        if not record["runs"]:
            return self.task.no_equilibrium(record["p_ref"], Thevenin(1.0, record["reactance"]))
        converter = self.task.converter
        voltage, offset, reactance = final_grid(named(record), self.tables, converter.omega_n)
        power = record["p_ref"] - offset / converter.droop
        cause = self.task.no_equilibrium(power, Thevenin(voltage, reactance))
        return f"when the event is over, {cause}"

    def landmarks(self) -> dict[str, float]:
        converter, record = self.task.converter, named(self.scenarios[0])
        voltage, _, reactance = final_grid(record, self.tables, converter.omega_n)
        edge = laws.saturation_angle(converter.v_ref, voltage, reactance * converter.i_max)
        return {
            "theta_eq": float(self["theta_eq"][0]),
            "theta_sat": float(edge),
            "theta_fail": math.pi,
        }

    def trace(self, corrections: Iterable[tuple[float, float]], interval: float) -> Trace:
        scenario, one = self.describe(self.scenarios[0]), self.take(np.array([0]))
        if scenario.event is not None:
            delayed = table_of(scenario.event)
            delayed[:, 0] += LEAD_IN
            one.tables = delayed
            one.scenarios["first_row"] = 0
        one._start(np.array([0]), one.scenarios.copy(), one.new_outcome())
        tracer = Tracer(one, interval)
        block = tracer.block

        def evolve(span: float) -> dict[str, float]:
            block.deadline[0] += span
            one.kernels.evolve(one.blocks, one.settings, one.scenarios, one.tables)
            return {
                "theta_ref": block.theta_eq[0],
                "reactance": block.reactance[0],
                "grid_frequency": self.task.frequency
                * (1 + block.grid_speed[0] - block.phase_speed[0]),
            }

        tracer.run(0.0 if scenario.event is None else LEAD_IN, evolve)
        for _ in tracer.steps(corrections):
            tracer.run(STEP, evolve)
        return tracer.rows

    def can_settle(self, records: np.ndarray) -> np.ndarray:
        return records["settles"] != 0

    def length(self) -> int:
        return int(self["length"][0])

    def peek(self, actions: np.ndarray) -> Outcome:
        """`step` for a search, which has no use for observations."""
        outcome = self.new_outcome()
        self._step(actions, outcome._replace(observations=outcome.observations[:0]))
        return outcome

    def put_at(self, theta: np.ndarray, delta_omega: np.ndarray) -> None:
        """Give the reduced plant these states at the present time, as if it had never failed."""
        self["theta"] = self["peak"] = self["trough"] = theta
        self["delta_omega"], self["terminated"], self["paused"] = delta_omega, 0, 1
        self.peek(np.zeros(2 * self.size))
        self["paused"] = 0

    def grid_ahead(self) -> tuple[float, ...] | None:
        """The first environment's grid during its next step; None unless that is constant."""
        block = named(self.blocks[0])
        if block.longest_stair[0] < STEP or block.row_time[0] < block.clock[0] + STEP + 1e-6:
            return None
        fields = block.grid_voltage, block.reactance, block.grid_speed, block.theta_eq
        return tuple(field[0] for field in fields)

    @property
    def _shared(self) -> tuple[np.ndarray, ...]:  # type: ignore[override]
        return (self.tables,)

    def _pin(self, scenarios: Sequence[Scenario]) -> np.ndarray:
        pins = super()._pin(scenarios)
        pins["first_row"] = -1
        if given := {id(one.event): one.event for one in scenarios if one.event is not None}:
            places = dict(zip(given, self._store(list(given.values())), strict=True))
            for pin, scenario in zip(pins, scenarios, strict=True):
                if scenario.event is not None:
                    pin["first_row"], pin["rows"] = (
                        places[id(scenario.event)],
                        len(scenario.event.time),
                    )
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
