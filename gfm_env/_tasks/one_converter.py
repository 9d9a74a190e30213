"""The tasks with one converter on a grid source: after a fault, and through a whole event."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from gfm_env._model.checks import check_names, check_number
from gfm_env._model.events import FAULT_TYPES, MAX_EVENT_TIME
from gfm_env._model.parameters import SAMPLE_TIME, STEP, Reward, beyond_the_paper, check_at_rest
from gfm_env._model.sequences import Thevenin, resistance_of
from gfm_env._model.steady import rest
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
_RECTANGULAR = (*_PAPERS_FAULT, "fault_type")
_BALANCED = 0.02  # The negative sequence that grids have at rest, in p.u.
_WHOLE = "GFMRideThrough-v0 and GFMGridSupport-v0"
_USE_REDUCED = "use the reduced plant with the limiter 'inductive' or 'resistive'"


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
        (p_ref, highest), reactance = self.ranges["p_ref"], self.ranges["reactance"][0]
        if self.covers_event and "p_ref" in self.drawn and p_ref >= self.converter.p_max:
            p_ref = -p_ref
        p_ref = min(max(p_ref, self.converter.p_min), highest)
        self._check_scenario(Scenario(p_ref=p_ref, reactance=reactance))
        grids = [self.thevenin(reactance, x_over_r) for x_over_r in self.ranges["x_over_r"]]
        if not any(rest(self.converter, p_ref, grid, math.nan).exists for grid in grids):
            raise ValueError(self.no_equilibrium(p_ref, grids[0]))

    def thevenin(self, reactance: float, x_over_r: float, voltage: float = 1.0) -> Thevenin:
        """A balanced grid."""
        resistance = resistance_of(reactance, self.converter.coupling, x_over_r)
        return Thevenin(voltage, reactance, float(resistance))

    def no_equilibrium(self, power: float, grid: Thevenin, v_set: float = math.nan) -> str:
        """Say why a power cannot be held on a grid."""
        own = self.converter
        if rest(own, power, grid, v_set).exists:
            cause = "with losses and reactive droop it is beyond the line or the current limit"
        elif rest(replace(own, i_max=1e12), power, grid, v_set).exists:
            cause = f"it needs more current than i_max = {own.i_max:g}"
        else:
            voltage = rest(own, power, grid, v_set).internal_voltage
            impedance = math.hypot(grid.resistance, grid.reactance)
            loss = math.copysign(voltage * voltage * grid.resistance / impedance, power)
            capacity = max((voltage * grid.voltage + loss) / impedance, 0.0)
            cause = f"the line carries at most {capacity:.4g} p.u."
        where = f"p_ref = {power:g} and reactance = {grid.reactance:g}"
        if grid.resistance:
            where += f" with x_over_r = {(grid.reactance - own.coupling) / grid.resistance:g}"
        if grid.voltage != 1:
            where += f" at post_fault_voltage = {grid.voltage:g}"
        if negative := math.hypot(*grid.negative):
            where += f" and negative_voltage = {negative:g}"
        return f"no equilibrium for {where}: {cause}"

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

    def __post_init__(self) -> None:
        if settings := beyond_the_paper(self.converter, self.grid):
            raise ValueError(
                f"{self.env_id} is the paper's model, which has no {settings[0]}: {_WHOLE} take it"
            )
        super().__post_init__()

    def _check_scenario(self, scenario: Scenario) -> None:
        if scenario.p_ref is not None and scenario.p_ref < 0:
            hint = "the zones have no meaning for charging; GFMRideThrough-v0 takes it"
            check_number("p_ref", scenario.p_ref, 0, hint=hint)


@dataclass(frozen=True, kw_only=True)
class RideThroughTask(OneConverterTask):
    """One converter through a whole event.

    `drawn` has the size of P_0 without its sign, and X/R is uniform in its logarithm.

    Attributes
    ----------
    fault_types : int
        Faults and sags are drawn from this many of the first `FAULT_TYPES`.
    highest_idle_voltage : float
        Actions also count while the terminal voltage is above this.
    """

    keywords = (*OneConverterTask.keywords, "plant")
    options = ("event", *QUANTITIES, "state", "fault_type", "x_over_r", "scr")
    covers_event = True
    longest_episode = math.ceil((MAX_EVENT_TIME + AFTERMATH) / STEP)
    fault_types: ClassVar[int] = 1
    highest_idle_voltage: ClassVar[float] = math.inf

    @property
    def simple_part(self) -> str:
        """The part, if any, that can follow only the paper's balanced and lossless model."""
        if self.plant == "detailed":
            return "the detailed plant"
        return "the limiter 'fixed_angle'" if self.converter.limiter == "fixed_angle" else ""

    def _check_scenario(self, scenario: Scenario) -> None:
        reactances = [] if scenario.reactance is None else [scenario.reactance]
        if (event := scenario.event) is not None:
            if both := [name for name in (*_RECTANGULAR, "state") if name in scenario.options]:
                raise ValueError(f"give either an event or {both[0]}, not both")
            reactances += [] if event.reactance is None else [event.reactance.min()]
        if min(reactances, default=math.inf) < self.converter.coupling:
            raise ValueError(
                f"the reactance {min(reactances):g} is less than converter.coupling = "
                f"{self.converter.coupling:g}, which is a part of it"
            )
        if scenario.p_ref is not None:
            check_at_rest(self.converter, scenario.p_ref, moves_voltage=self.action_size > 2)
        if self.simple_part:
            self._check_simple(scenario)

    def _check_simple(self, scenario: Scenario) -> None:
        settings = beyond_the_paper(self.converter, self.grid)
        if scenario.x_over_r not in (None, math.inf):
            settings.append(f"x_over_r = {scenario.x_over_r:g}")
        if settings:
            raise ValueError(f"{self.simple_part} cannot follow {settings[0]}: {_USE_REDUCED}")
        event = scenario.event
        if scenario.fault_type not in (None, "three_phase") or (
            event is not None and event.negative_voltage.max() > _BALANCED
        ):
            warnings.warn(
                f"{self.simple_part} sees only the positive sequence of an unbalanced event, so it "
                f"understates the current and overstates stability: {_USE_REDUCED}",
                stacklevel=2,
            )

    def _nominal(self, given: Mapping[str, Any]) -> dict[str, Any]:
        values = super()._nominal(given)
        if "scr" in given or (self.scr and "reactance" not in given):
            values |= {"reactance": None, "scr": self.scr}
        return values | ({"x_over_r": self.grid.x_over_r} if "x_over_r" in self.drawn else {})

    def left_open(self, scenario: Scenario) -> list[str]:
        given = scenario.options.keys()
        if given & {"event", "state"}:
            return super().left_open(scenario)
        fault = [name for name in ("fault_duration", "fault_voltage") if name not in given]
        return super().left_open(scenario) + (fault if given & set(_RECTANGULAR) else ["event"])


@dataclass(frozen=True, kw_only=True)
class GridSupportTask(RideThroughTask):
    """The same events, scored on the power and the reactive current that the grid asks for."""

    action_size = 3
    charges_missed_steps = True
    fault_types = len(FAULT_TYPES)
    highest_idle_voltage = 1.1

    def __post_init__(self) -> None:
        if self.simple_part:
            raise ValueError(
                f"{self.simple_part} cannot follow the internal voltage and the unbalance of "
                f"{self.env_id}: {_USE_REDUCED}"
            )
        for name, weight in vars(self.reward).items():
            if name != "failure" and weight != getattr(Reward, name):
                raise ValueError(
                    f"reward.{name} has no effect on {self.env_id}, which pays for the power's "
                    "error, for missing reactive current and, with reward.failure, for a slip"
                )
        super().__post_init__()
