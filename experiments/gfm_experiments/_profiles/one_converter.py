"""The profiles of the post-fault tasks and of the ride-through task."""

import math
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gfm_env import Event, Scenario
from gfm_env._engine import ANGLE_TOLERANCE, KINDS, Outcome, new_simulator
from gfm_env._model import STEP, events, laws, table_of, zone_bands
from gfm_env._tasks import AFTERMATH, QUANTITIES, Task, make_task
from gfm_experiments._profiles.profile import Extras, Profile

_CLASSICAL = ("original", "b", "c", "cl0", "full-effort")
_POWER_BAND = 0.1  # Of P_0,
_NARROWEST_BAND = 0.01  # and at least this, in p.u.


class _OneConverter(Profile):
    scan = 0.001

    def calm_time(self, simulator: Any) -> np.ndarray:
        """A second, or half a period of a slower swing, so that it holds one of its extremes."""
        own = simulator.task.converter
        peak = own.v_ref * simulator["grid_voltage"] / simulator["reactance"]
        stiffness = (peak * np.cos(simulator["theta_eq"])).clip(min=1e-9)
        return (math.pi * np.sqrt(2 * own.swing_inertia / (own.omega_n * stiffness))).clip(min=1)

    def paths(self, history: Outcome, simulator: Any) -> dict[str, np.ndarray]:
        digits = {"theta": 4, "delta_omega": 6, "grid_voltage": 3}
        return {
            name: history.get(name)[:, 0].round(n)
            for name, n in digits.items()
            if name in history.rows
        }

    def summary(self, simulator: Any) -> dict[str, Any]:
        return simulator.landmarks()

    def draw(
        self,
        simulator: Any,
        trace: pd.DataFrame,
        titles: tuple[str, str],
        degrees: bool,
        path: Path,
    ) -> None:
        from gfm_experiments._figures import episode

        own, point = simulator.task.converter, simulator.scenarios[0]
        limiter = own.limiter.replace("_", "-") + " limiter"
        converter = (
            f"{own.frequency:g} Hz, H = {own.swing_inertia:.3g} s, droop {100 * own.droop:.3g} %, "
            f"{limiter} at {own.i_max:g} p.u., P₀ = {point['p_ref']:.3g}, "
            f"X = {point['reactance']:.3g} p.u."
        )
        episode(trace, simulator.landmarks(), own.i_max, (*titles, converter), degrees, path)


class PostFaultProfile(_OneConverter):
    agents = (*_CLASSICAL, "mpc", "mpc-fast", "ppo")
    clearing_agents = (*_CLASSICAL, "mpc-fast", "ppo")
    simulated_agent = "mpc"

    def table(self, simulator: Any, drawn: np.ndarray) -> tuple[dict[str, Any], bytes]:
        start = {"start_theta": drawn["theta"], "start_delta_omega": drawn["delta_omega"]}
        return {name: drawn[name] for name in QUANTITIES} | start, b""

    def errors(self, outcome: Outcome, simulator: Any) -> tuple[np.ndarray, ...]:
        return ((outcome.get("theta") - simulator.scenarios["theta_after"]) / ANGLE_TOLERANCE,)

    def chart(self, run: Mapping[str, Any], rows: pd.DataFrame) -> list[dict[str, Any]]:
        charts = []
        with warnings.catch_warnings(action="ignore"):  # They were shown when it was run.
            simulator: Any = new_simulator(_stored_task(run))
            for row in rows.to_dict("records"):
                values: dict[str, Any] = {name: row[name] for name in QUANTITIES}
                chart: dict[str, Any] = {
                    "label": f"{1000 * row['fault_duration']:.0f} ms",
                    "conditions": f"{self.words(Scenario(**values))}. {_operating_point(row)}",
                }
                if simulator.draw([Scenario(**values)])["runs"][0]:
                    simulator.reset([Scenario(**values)])
                    landmarks = simulator.landmarks()
                    chart |= {"equilibrium": landmarks["theta_eq"], "bands": zone_bands(landmarks)}
                charts.append(chart)
        return charts

    def words(self, scenario: Scenario) -> str:
        if scenario.state:
            return "From θ = {:.3g} rad and Δω = {:.3g} p.u.".format(*scenario.state)
        jump = f" with a phase jump of {math.degrees(scenario.phase_jump or 0):.3g}°"
        return (
            f"Fault of {scenario.fault_duration:.3g} s at {scenario.fault_voltage:.3g} p.u., then "
            f"{scenario.post_fault_voltage:.3g} p.u" + (f".{jump}" if scenario.phase_jump else "")
        )


class RideThroughProfile(_OneConverter):
    agents = clearing_agents = (*_CLASSICAL, "freeze", "pd", "mpc-fast", "ppo")
    simulated_agent = "pd"
    scores = {"saturation_time": np.nan, "power_recovery_time": np.nan}  # noqa: RUF012

    def table(self, simulator: Any, drawn: np.ndarray) -> tuple[dict[str, Any], bytes]:
        scenarios = [simulator.describe(record) for record in drawn]
        events = [one.event for one in scenarios]
        columns = {
            "kind": [KINDS[kind] for kind in drawn["kind"]],
            "event": [self.words(one) for one in scenarios],
            **{name: drawn[name] for name in ("reactance", "p_ref", "impedance_error")},
            "final_voltage": [
                one.post_fault_voltage if one.event is None else one.event.voltage[-1]
                for one in scenarios
            ],
            "final_reactance": [
                one.reactance
                if one.event is None or one.event.reactance is None
                else one.event.reactance[-1]
                for one in scenarios
            ],
        }
        tables = (_signature(event) for event in events if event is not None)
        return columns, b"".join(np.nan_to_num(table, nan=-9).tobytes() for table in tables)

    def errors(self, outcome: Outcome, simulator: Any) -> tuple[np.ndarray, ...]:
        p_ref = simulator.scenarios["p_ref"]
        return (
            (outcome.get("theta") - outcome.get("theta_ref")) / ANGLE_TOLERANCE,
            (outcome.get("power") - p_ref) / np.maximum(_POWER_BAND * abs(p_ref), _NARROWEST_BAND),
        )

    def truth(self, simulator: Any) -> np.ndarray:
        get, scenarios = simulator.latest.get, simulator.scenarios
        theta, until_next = get("theta"), (simulator["row_time"] - get("time")).clip(max=3)
        table, is_early = scenarios["table"], simulator["row"] < 3
        return np.column_stack(
            [
                *(3 * (theta - get("theta_ref")), theta, 2 * get("grid_voltage") - 1),
                *(simulator["reactance"], simulator["theta_sat"], 50 * simulator["grid_speed"]),
                *(until_next, np.exp(-10 * until_next), simulator["authority"]),
                # The steps of the phase and of the reactance that the clearing will bring.
                3 * table[:, 0, events.PHASE] * is_early,
                np.nan_to_num(table[:, 2, events.REACTANCE] - scenarios["reactance"]) * is_early,
                scenarios["kind"][:, None] == np.arange(len(KINDS) - 1),
            ]
        )

    def extra_scores(self, extras: Extras) -> dict[str, np.ndarray]:
        simulator = extras.simulator
        settling, power = (
            (extras.settling - (STEP * simulator["length"] - AFTERMATH)).clip(min=0).round(9)
        )
        return {
            "peak_angle": np.maximum(simulator["peak"], -simulator["trough"]),
            "settling_time": settling,
            "saturation_time": extras.saturation_time,
            "power_recovery_time": power,
        }

    def chart(self, run: Mapping[str, Any], rows: pd.DataFrame) -> list[dict[str, Any]]:
        own, charts = _stored_task(run).converter, []
        for row in rows.to_dict("records"):
            voltage, reactance = row["final_voltage"], row["final_reactance"]
            edge = float(laws.saturation_angle(own.v_ref, voltage, reactance * own.i_max))
            charts.append(
                {
                    "label": row["kind"],
                    "conditions": f"{row['event']}. {_operating_point(row)} "
                    "The bands are those after the event.",
                    "equilibrium": laws.equilibrium_angle(
                        row["p_ref"], own.v_ref, voltage, reactance
                    ),
                    "bands": zone_bands({"theta_sat": edge, "theta_fail": math.pi}),
                }
            )
        return charts

    def words(self, scenario: Scenario) -> str:
        if (event := scenario.event) is None:
            return PostFaultProfile().words(scenario)
        parts = []
        for label, values, unit in (
            ("voltage", event.voltage - 1, " p.u."),
            ("phase", np.degrees(event.phase), "°"),
            ("frequency", event.frequency_offset, " Hz"),
        ):
            if extreme := round(values[abs(values).argmax()], 2):
                shown = f"{1 + extreme:.2f}" if label == "voltage" else f"{extreme:+.3g}"
                parts.append(f"{label} to {shown}{unit}")
        if event.reactance is not None and event.reactance[-1] != scenario.reactance:
            parts.append(f"X to {event.reactance[-1]:.3g} p.u.")
        return f"Event of {event.time[-1]:.3g} s: {', '.join(parts) or 'hardly any change'}".rstrip(
            "."
        )


def _signature(event: Event) -> np.ndarray:
    """What tells an event from others. A balanced one's is that of earlier releases."""
    columns = None if event.negative_voltage.any() else events.NEGATIVE_VOLTAGE
    return table_of(event)[:, :columns].astype("<f4")


def _stored_task(run: Mapping[str, Any]) -> Task:
    with warnings.catch_warnings(action="ignore"):
        return make_task(run["env_id"], **run["env_kwargs"])


def _operating_point(row: Mapping[Any, Any]) -> str:
    return f"X = {row['reactance']:.3f}, P₀ = {row['p_ref']:.3f} p.u."
