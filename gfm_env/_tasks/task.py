"""Tasks: everything that defines an environment, and the four that are registered."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from gfm_env._model import laws
from gfm_env._model.checks import check_integer, check_names, check_number
from gfm_env._model.parameters import SAMPLE_TIME, Converter, Grid, Limits, Reward
from gfm_env._tasks.scenario import check_quantity

RIDE_THROUGHS = ("frequency_bound", "none", "compensation")
MAX_ACTION_DELAY = 50

GROUPS = {"converter": Converter, "grid": Grid, "limits": Limits, "reward": Reward}
IMPERFECTIONS = ("action_delay", "observation_noise", "impedance_error")
DETAILS = ("forced_saturation", "time_step")
_KEYWORDS = (*GROUPS, "ride_through", *IMPERFECTIONS, *DETAILS)

_FAULTS = {
    "fault_duration": (0.1, 0.75),
    "fault_voltage": (0.05, 0.3),
    "post_fault_voltage": (0.95, 1.05),
}


@dataclass(frozen=True, kw_only=True)
class Task:
    """An environment's definition. `GFMEnv` documents the fields that users can set.

    `drawn` holds the uniform range of each quantity that changes between episodes, and
    `observes_estimates` appends the estimates and the pending actions to the observation.
    """

    env_id: str
    plant: str = "reduced"
    converter: Converter = field(default_factory=Converter)
    grid: Grid = field(default_factory=Grid)
    limits: Limits = field(default_factory=Limits)
    reward: Reward = field(default_factory=Reward)
    ride_through: str = "frequency_bound"
    action_delay: int = 0
    observation_noise: float = 0.0
    impedance_error: float = 0.0
    drawn: Mapping[str, tuple[float, float]] = field(default_factory=_FAULTS.copy)
    observes_estimates: bool = False
    forced_saturation: bool = True
    time_step: float = SAMPLE_TIME

    def __post_init__(self) -> None:
        check_names("ride_through", [self.ride_through], RIDE_THROUGHS)
        check_integer("action_delay", self.action_delay, 0, MAX_ACTION_DELAY)
        check_number("observation_noise", self.observation_noise, 0, 100)
        check_quantity("impedance_error", self.impedance_error)
        if not isinstance(self.forced_saturation, bool):
            raise ValueError(f"forced_saturation must be a boolean, got {self.forced_saturation!r}")
        check_number("time_step", self.time_step, 1e-6, SAMPLE_TIME, hint="in s")
        # If the lightest load on the strongest grid has no equilibrium, no episode can have one.
        converter, p_ref, reactance = (
            self.converter,
            self.ranges["p_ref"][0],
            self.ranges["reactance"][0],
        )
        if not laws.has_equilibrium(p_ref, converter.v_ref, 1.0, reactance, converter.i_max):
            raise ValueError(no_equilibrium(converter, p_ref, reactance, 1.0))

    @property
    def omega_bounds(self) -> tuple[float, float]:
        """The range in which the plant holds Δω; far out of reach without the frequency bound."""
        if self.ride_through == "frequency_bound":
            return self.limits.omega_min, self.limits.omega_max
        return -1e6, 1e6

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The range of every quantity of a scenario; that of a fixed one has no width."""
        fixed = {
            "phase_jump": 0.0,
            "reactance": self.grid.reactance,
            "p_ref": self.converter.p_ref,
            "impedance_error": self.impedance_error,
        }
        return {name: (value, value) for name, value in fixed.items()} | dict(self.drawn)


def no_equilibrium(converter: Converter, p_ref: float, reactance: float, voltage: float) -> str:
    """Say why an operating point cannot be held, before the fault or at the voltage after it."""
    if not laws.has_equilibrium(p_ref, converter.v_ref, 1.0, reactance, converter.i_max):
        voltage = 1.0
    capacity, _ = laws.normal_curve(converter.v_ref, voltage, reactance)
    if p_ref >= capacity:
        cause = f"the line carries at most {capacity:.4g} p.u."
    elif laws.has_equilibrium(p_ref, converter.v_ref, voltage, reactance, converter.i_max):
        cause = "with losses and reactive droop it is beyond the line or the current limit"
    else:
        cause = f"it needs more current than i_max = {converter.i_max:g}"
    when = "" if voltage == 1 else f" at post_fault_voltage = {voltage:g}"
    return f"no equilibrium for p_ref = {p_ref:g} and reactance = {reactance:g}{when}: {cause}"


_TASKS = (
    Task(env_id="GFMPostFault-v0"),
    Task(
        env_id="GFMPostFaultWeak-v0",
        grid=Grid(reactance=1.06),
        drawn=_FAULTS | {"fault_duration": (0.1, 0.45), "post_fault_voltage": (0.98, 1.05)},
    ),
    Task(
        env_id="GFMPostFaultVaried-v0",
        action_delay=1,
        observation_noise=0.01,
        observes_estimates=True,
        drawn=_FAULTS
        | {
            "phase_jump": (-math.radians(25), math.radians(25)),
            "reactance": (0.3, 1.06),
            "p_ref": (0.4, 0.9),
            "impedance_error": (-0.1, 0.1),
        },
    ),
    Task(env_id="GFMPostFaultDetailed-v0", plant="detailed"),
)
TASKS = {task.env_id: task for task in _TASKS}


def make_task(env_id: str, **overrides: Any) -> Task:
    """Apply the keywords of `gym.make` to a registered task.

    A quantity that the caller sets is no longer drawn.
    """
    check_names("environment", [env_id], TASKS)
    check_names("keyword", overrides, _KEYWORDS, TypeError)
    task = TASKS[env_id]
    changes = {name: value for name, value in overrides.items() if value is not None}
    if task.plant != "detailed" and (given := [name for name in DETAILS if name in changes]):
        raise TypeError(f"{given[0]} belongs to the detailed plant, which {env_id} does not use")
    pinned = set(changes)
    for name in GROUPS.keys() & changes.keys():
        values = _group_values(name, changes[name])
        changes[name] = replace(getattr(task, name), **values)
        pinned.update(values)
    drawn = {name: span for name, span in task.drawn.items() if name not in pinned}
    return replace(task, **changes, drawn=drawn)


def _group_values(name: str, group: Any) -> Mapping[str, Any]:
    kind = GROUPS[name]
    if isinstance(group, kind):
        return vars(group)
    if not isinstance(group, Mapping):
        raise TypeError(f"{name} must be a {kind.__name__} or a dict of its fields, got {group!r}")
    check_names(f"{name} field", group, [field.name for field in fields(kind)])
    return group
