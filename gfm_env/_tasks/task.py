"""What every task has: a converter, the authority over it, a reward, and imperfections."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from math import inf
from typing import Any, ClassVar

from gfm_env._model.checks import check_integer, check_names, check_number
from gfm_env._model.parameters import Converter, Grid, Limits, Reward
from gfm_env._tasks.scenario import Scenario, check_quantity, quantities_of

RIDE_THROUGHS = ("frequency_bound", "none", "compensation")
MAX_ACTION_DELAY = 50

_OF_WHOLE_EVENTS = {"event", "fault_type", "x_over_r", "scr"}
GROUPS = {"converter": Converter, "grid": Grid, "limits": Limits, "reward": Reward}
IMPERFECTIONS = ("action_delay", "observation_noise", "impedance_error")


@dataclass(frozen=True, kw_only=True)
class Task(ABC):
    """An environment's definition. `GFMEnv` documents the fields that users can set.

    Attributes
    ----------
    drawn : dict
        The range of each quantity that changes between episodes.
    scr : float
        The short-circuit ratio, if the grid was given by that. `grid` always has the reactance.
    action_size : int
        The numbers in one converter's action.
    charges_missed_steps : bool
        Whether the cost of a failure already pays for the steps that were left.
    observes_estimates : bool
        Whether the observation has the estimates of X and P_0, and the pending actions.
    keywords, options : tuple of str
        What `gym.make` and `reset` take.
    covers_event : bool
        Whether episodes start with the event, and not at its end. Agents then see what the
        converter measures at its terminal, jump both ways, and also act while that voltage is low.
    longest_episode : int
        In steps.
    """

    keywords: ClassVar[tuple[str, ...]] = (
        "converter",
        "limits",
        "reward",
        "ride_through",
        "numeric_info",
        *IMPERFECTIONS,
    )
    options: ClassVar[tuple[str, ...]]
    covers_event: ClassVar[bool]
    longest_episode: ClassVar[int]
    action_size: ClassVar[int] = 2
    charges_missed_steps: ClassVar[bool] = False

    env_id: str
    plant: str = "reduced"
    converter: Converter = field(default_factory=Converter)
    grid: Grid = field(default_factory=Grid)
    scr: float | None = None
    limits: Limits = field(default_factory=Limits)
    reward: Reward = field(default_factory=Reward)
    ride_through: str = "frequency_bound"
    action_delay: int = 0
    observation_noise: float = 0.0
    impedance_error: float = 0.0
    drawn: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    observes_estimates: bool = False
    numeric_info: bool = False

    def __post_init__(self) -> None:
        check_names("ride_through", [self.ride_through], RIDE_THROUGHS)
        check_integer("action_delay", self.action_delay, 0, MAX_ACTION_DELAY)
        check_number("observation_noise", self.observation_noise, 0, 100)
        check_quantity("impedance_error", self.impedance_error)
        check_switch("numeric_info", self.numeric_info)
        for zone in ("orange", "green", "full_yellow") if self.covers_event else ():
            if getattr(self.reward, zone) != getattr(Reward, zone):
                raise ValueError(
                    f"reward.{zone} has no effect on {self.env_id}, which has no zones: "
                    "it pays reward.light_yellow in saturation"
                )
        if self.action_size < 3 and self.limits.voltage != Limits.voltage:
            raise ValueError(
                f"limits.voltage has no effect on {self.env_id}: only GFMGridSupport-v0 has an "
                "action for the voltage"
            )

    @property
    def converters(self) -> tuple[Converter, ...]:
        """Those that an agent controls."""
        return (self.converter,)

    @property
    def limiters(self) -> str:
        """Those of its converters, in words."""
        return " and ".join(sorted({converter.limiter for converter in self.converters}))

    @property
    def frequency(self) -> float:
        """The nominal one, in Hz."""
        return self.converter.frequency

    @property
    def omega_bounds(self) -> tuple[float, float]:
        """The range in which the plant holds Δω; far out of reach without the frequency bound."""
        if self.ride_through == "frequency_bound":
            return self.limits.omega_min, self.limits.omega_max
        return -1e6, 1e6

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The range of each quantity that can be drawn; that of a fixed one has no width."""
        fixed = {
            "phase_jump": 0.0,
            "reactance": self.grid.reactance,
            "x_over_r": self.grid.x_over_r,
            "p_ref": self.converter.p_ref,
            "impedance_error": self.impedance_error,
        }
        return {name: (value, value) for name, value in fixed.items()} | dict(self.drawn)

    def about(self, scenario: Scenario | None = None) -> str:
        """One line on the converter and the grid, with the values that `scenario` pins."""
        own, pinned = self.converter, scenario.options if scenario else {}
        point = {name: f"{low:.3g}" for name, (low, _) in self.ranges.items()}
        point |= dict.fromkeys(self.drawn, "drawn")
        point |= {name: f"{pinned[name]:.3g}" for name in point.keys() & pinned.keys()}
        scr = pinned.get("scr", None if "reactance" in pinned else self.scr)
        parts = [
            f"{own.limiter.replace('_', '-')} limiter at {own.i_max:g} p.u.",
            f"{own.frequency:g} Hz, H = {own.swing_inertia:.3g} s, droop {100 * own.droop:.3g} %",
            *[f"voltage loop at {own.voltage_gain:g}/s"] * (own.voltage_gain > 0),
            *[f"P within {own.p_min:g} and {own.p_max:g}"] * (own.p_max < inf or own.p_min > -inf),
            f"P₀ = {point['p_ref']}",
            f"SCR = {scr:.3g}" if scr else f"X = {point['reactance']}",
            *[f"X/R = {point['x_over_r']}"] * (point["x_over_r"] != "inf"),
            *["detailed plant"] * (self.plant == "detailed"),
        ]
        return ", ".join(parts).replace("= drawn", "drawn")

    def scenario(self, **fields: Any) -> Scenario:
        """A scenario of these fields, which must be this task's."""
        self.check_options(fields.keys() - {"seed", "name"})
        return self.checked(Scenario(**fields))

    def pinned(self, options: Mapping[str, Any]) -> Scenario:
        """The scenario that the options of `reset` describe."""
        self.check_options(options)
        return self.checked(Scenario(**options))

    def check_options(self, names: Collection[str]) -> None:
        """Refuse the first that is not an option of `reset`."""
        if whole := [name for name in names if name in _OF_WHOLE_EVENTS - {*self.options}]:
            raise ValueError(
                f"unknown reset option {whole[0]!r} on {self.env_id}: GFMRideThrough-v0 and "
                "GFMGridSupport-v0 take it"
            )
        check_names("reset option", names, self.options)

    def checked(self, scenario: Scenario) -> Scenario:
        """Return a scenario if this task can make sense of it."""
        if foreign := [name for name in scenario.options if name not in self.options]:
            raise ValueError(
                f"{self.env_id} has no {foreign[0]}; it takes {', '.join(self.options)}"
            )
        self._check_scenario(scenario)
        return scenario

    def left_open(self, scenario: Scenario) -> list[str]:
        """What would be drawn for a scenario."""
        given = quantities_of(scenario.options)
        return [name for name in self.drawn if name not in given]

    def nominal(self, **changes: Any) -> Scenario:
        """A scenario with nothing left to chance. A change that is None is no change."""
        given = {name: value for name, value in changes.items() if value is not None}
        return self.scenario(**self._nominal(given) | given)

    @abstractmethod
    def _check_scenario(self, scenario: Scenario) -> None: ...

    @abstractmethod
    def _nominal(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Values for the options that `given` leaves open."""


def check_switch(name: str, value: Any) -> None:
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be a boolean, got {value!r}")
