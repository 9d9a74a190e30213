"""The parameters of converter, grid, corrections and reward. Per unit unless stated."""

import math
from dataclasses import dataclass, fields

from gfm_env._model.checks import ROUNDED_ANGLE, check_names, check_number
from gfm_env._model.laws import Value
from gfm_env._model.limiters import LIMITERS, Connection

STEP = 0.02
"""Time between two decisions, T_d, in s."""

SAMPLE_TIME = 1e-4
"""Time between two decisions of the detailed plant's current limiter, in s."""

_SHORTEST_SWING_TIME = 1e-6


@dataclass(frozen=True, kw_only=True)
class Converter:
    """A grid-forming converter that behaves as a virtual synchronous machine.

    Parameters
    ----------
    p_ref : float
        Active power reference P_0. The post-fault tasks need it to be zero or more.
    v_ref : float
        Voltage magnitude V.
    inertia : float
        Virtual inertia constant H, in s. Zero is a pure droop behind `power_filter`.
    droop : float
        Active power droop D_p. A huge value removes the damping.
    i_max : float
        Current limit I_max. A huge value removes the limit.
    beta : float
        Angle β of the saturated current from the d axis, in rad, for the fixed-angle limiter.
    frequency : float
        Nominal frequency, in Hz.
    limiter : {"fixed_angle", "inductive", "resistive"}
        What the current does in saturation.
    coupling : float
        The part of the reactance X that lies between the converter's voltage and its terminal.
    power_filter : float
        Time constant of a pure droop's power measurement, in s. Only `inertia` = 0 uses it.
    """

    p_ref: float = 0.871
    v_ref: float = 1.0
    inertia: float = 2.0
    droop: float = 0.03
    i_max: float = 1.2
    beta: float = -math.pi / 4
    frequency: float = 60.0
    limiter: str = "fixed_angle"
    coupling: float = 0.16
    power_filter: float = 0.01

    def __post_init__(self) -> None:
        check_number("converter.p_ref", self.p_ref, hint="p.u.")
        check_number("converter.v_ref", self.v_ref, high=2, positive=True, hint="p.u.")
        if self.inertia != 0 or isinstance(self.inertia, bool):
            hint = "s; 0 is a pure droop"
            check_number("converter.inertia", self.inertia, 1e-4, positive=True, hint=hint)
        check_number("converter.droop", self.droop, positive=True, hint="p.u.")
        check_number("converter.i_max", self.i_max, positive=True, hint="p.u.")
        quarter = -math.pi / 2, math.pi / 2
        check_number("converter.beta", self.beta, *quarter, slack=ROUNDED_ANGLE, hint="rad, not °")
        check_number("converter.frequency", self.frequency, 1, 1000, positive=True, hint="Hz")
        check_names("converter.limiter", [self.limiter], LIMITERS)
        check_number("converter.coupling", self.coupling, 0, 10, hint="p.u.")
        check_number("converter.power_filter", self.power_filter, 1e-4, 1, hint="s, not ms")
        check_number(
            "2 · converter.inertia · converter.droop",
            2 * self.swing_inertia * self.droop,
            _SHORTEST_SWING_TIME,
            hint="the time constant of the power loop, in s",
        )

    @property
    def omega_n(self) -> float:
        """Nominal angular frequency ω_n, in rad/s."""
        return 2 * math.pi * self.frequency

    @property
    def swing_inertia(self) -> float:
        """H of the swing equation, in s. A droop behind a filter T is that with H = T / (2 D_p)."""
        return self.inertia or self.power_filter / (2 * self.droop)


def connection_of(converter: Converter, grid_voltage: Value, reactance: Value) -> Connection:
    """A converter on a grid source, as the laws of the limiters take it."""
    limiter, own = LIMITERS.index(converter.limiter), converter
    return Connection(limiter, own.v_ref, own.i_max, own.beta, grid_voltage, reactance)


@dataclass(frozen=True, kw_only=True)
class Grid:
    """The Thévenin equivalent that the converter feeds.

    Parameters
    ----------
    reactance : float
        Reactance X of grid and transformer together.
    """

    reactance: float = 0.46

    def __post_init__(self) -> None:
        check_number("grid.reactance", self.reactance, 1e-3, positive=True, hint="p.u.")


@dataclass(frozen=True, kw_only=True)
class Limits:
    """The authority of a controller, and the frequency bound.

    Parameters
    ----------
    jump : float
        Largest phase jump in one step, in rad.
    power : float
        Largest change of the power reference, ΔP_ref^max.
    omega_min, omega_max : float
        Bounds on the frequency deviation Δω = ω − 1.
    """

    jump: float = 0.1
    power: float = 1.5
    omega_min: float = -0.02
    omega_max: float = 0.0066

    def __post_init__(self) -> None:
        deviation = "a deviation from nominal frequency, in p.u."
        check_number("limits.jump", self.jump, 0, math.pi, slack=ROUNDED_ANGLE, hint="rad, not °")
        check_number("limits.power", self.power, 0, 100, hint="p.u.")
        check_number("limits.omega_min", self.omega_min, -1, 0, hint=deviation)
        check_number("limits.omega_max", self.omega_max, 0, 1, hint=deviation)


@dataclass(frozen=True, kw_only=True)
class Reward:
    """The weights of the reward, each a penalty.

    Parameters
    ----------
    angle : float
        Weight of (θ − θ_eq)², per rad².
    orange, green, light_yellow, full_yellow : float
        Paid for a step that ends in that zone. The tasks without zones pay `light_yellow` for
        saturation, and have no use for the other three.
    failure : float
        Paid, in place of the others, for the step that fails.
    """

    angle: float = 1.0
    orange: float = 1.0
    green: float = 0.0
    light_yellow: float = 0.1
    full_yellow: float = 1.0
    failure: float = 1000.0

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            check_number(f"reward.{field.name}", value, 0, 1e12, hint="weights are penalties")
