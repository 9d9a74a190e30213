"""The tasks with one converter on a grid source: after a fault, and through a whole event."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from gfm_env._model import (
    MAX_EVENT_TIME,
    SAMPLE_TIME,
    STEP,
    check_names,
    check_number,
    laws,
)
from gfm_env._tasks.scenario import QUANTITIES, Scenario
from gfm_env._tasks.task import Task, check_switch

DETAILS = ("forced_saturation", "time_step")
"""The keywords of the detailed plant."""

DETAILED_REACTANCES = (0.18, 1.5)
"""The range of X in which the detailed plant is checked to settle."""

AFTERMATH = 2.0
"""How long an episode goes on after the last row of its event, in s."""

_PAPERS_FAULT = {
    "fault_duration": 0.45,
    "fault_voltage": 0.05,
    "post_fault_voltage": 1.0,
    "phase_jump": 0.0,
}


@dataclass(frozen=True, kw_only=True)
class OneConverterTask(Task):
    """A converter behind a reactance, on either plant."""

    keywords = (*Task.keywords, "grid", *DETAILS)

    forced_saturation: bool = True
    time_step: float = SAMPLE_TIME

    def __post_init__(self) -> None:
        super().__post_init__()
        check_names("plant", [self.plant], ("reduced", "detailed"))
        check_switch("forced_saturation", self.forced_saturation)
        check_number("time_step", self.time_step, 1e-6, SAMPLE_TIME, hint="in s")
        if self.plant == "detailed" and self.converter.limiter == "inductive":
            raise ValueError(
                "the detailed plant has no 'inductive' limiter: it sets its current reference "
                "('fixed_angle') or scales it ('resistive')"
            )
        # If the lightest load on the strongest grid has no equilibrium, no episode can have one.
        p_ref, reactance = self.ranges["p_ref"][0], self.ranges["reactance"][0]
        self._check_scenario(Scenario(p_ref=p_ref, reactance=reactance))
        if not self._can_rest(p_ref, reactance, 1.0):
            raise ValueError(self.no_equilibrium(p_ref, reactance, 1.0))

    def no_equilibrium(self, p_ref: float, reactance: float, voltage: float) -> str:
        """Say why an operating point cannot be held, at V_g = 1 or else at `voltage`."""
        if not self._can_rest(p_ref, reactance, 1.0):
            voltage = 1.0
        capacity, _ = laws.normal_curve(self.converter.v_ref, voltage, reactance)
        if abs(p_ref) >= capacity:
            cause = f"the line carries at most {capacity:.4g} p.u."
        elif self._can_rest(p_ref, reactance, voltage):
            cause = "with losses and reactive droop it is beyond the line or the current limit"
        else:
            cause = f"it needs more current than i_max = {self.converter.i_max:g}"
        when = "" if voltage == 1 else f" at post_fault_voltage = {voltage:g}"
        return f"no equilibrium for p_ref = {p_ref:g} and reactance = {reactance:g}{when}: {cause}"

    def _can_rest(self, p_ref: float, reactance: float, voltage: float) -> bool:
        own = self.converter
        return bool(laws.has_equilibrium(p_ref, own.v_ref, voltage, reactance, own.i_max))

    def _nominal(self, given: Mapping[str, Any]) -> dict[str, Any]:
        return ({} if "event" in given else _PAPERS_FAULT) | {
            "reactance": self.grid.reactance,
            "p_ref": self.converter.p_ref,
            "impedance_error": self.impedance_error,
        }


@dataclass(frozen=True, kw_only=True)
class PostFaultTask(OneConverterTask):
    """The paper's problem: two seconds from the instant at which a rectangular fault clears."""

    options = (*QUANTITIES, "state")
    covers_event = False
    longest_episode = 100

    def _check_scenario(self, scenario: Scenario) -> None:
        if scenario.p_ref is not None and scenario.p_ref < 0:
            hint = "the zones have no meaning for charging; GFMRideThrough-v0 takes it"
            check_number("p_ref", scenario.p_ref, 0, hint=hint)


@dataclass(frozen=True, kw_only=True)
class RideThroughTask(OneConverterTask):
    """One converter through a whole event. `drawn` has the size of P_0, without its sign."""

    keywords = (*OneConverterTask.keywords, "plant")
    options = ("event", *QUANTITIES, "state")
    covers_event = True
    longest_episode = math.ceil((MAX_EVENT_TIME + AFTERMATH) / STEP)

    def _check_scenario(self, scenario: Scenario) -> None:
        reactances = [] if scenario.reactance is None else [scenario.reactance]
        if (event := scenario.event) is not None:
            if both := [name for name in (*_PAPERS_FAULT, "state") if name in scenario.options]:
                raise ValueError(f"give either an event or {both[0]}, not both")
            reactances += [] if event.reactance is None else [event.reactance.min()]
        if min(reactances, default=math.inf) < self.converter.coupling:
            raise ValueError(
                f"the reactance {min(reactances):g} is less than converter.coupling = "
                f"{self.converter.coupling:g}, which is a part of it"
            )

    def left_open(self, scenario: Scenario) -> list[str]:
        given = scenario.options.keys()
        if given & {"event", "state"}:
            return super().left_open(scenario)
        fault = [name for name in ("fault_duration", "fault_voltage") if name not in given]
        return super().left_open(scenario) + (fault if given & _PAPERS_FAULT.keys() else ["event"])
