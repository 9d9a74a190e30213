"""The compiled engine: batches of episodes, in which the rules of a task meet a plant."""

from gfm_env._engine.actions import DISTURBED_VOLTAGE, JUMP, POWER, check_actions, correction
from gfm_env._engine.event_draws import KINDS
from gfm_env._engine.network import NetworkSimulator
from gfm_env._engine.observations import (
    ACTIVE_POWER,
    GRID_VOLTAGE,
    MODE,
    P_REF,
    PENDING,
    REACTANCE,
    REACTIVE_POWER,
    SPEED,
    TERMINAL_VOLTAGE,
    THETA,
    make_spaces,
)
from gfm_env._engine.outcome import (
    ANGLE_TOLERANCE,
    IS_SUCCESS,
    SATURATED,
    TERMINATED,
    TRUNCATED,
    Outcome,
)
from gfm_env._engine.settings import pack_settings
from gfm_env._engine.simulator import LEAD_IN, Simulator
from gfm_env._engine.simulators import new_simulator
from gfm_env._numerics import clip, inlined, kernel, source_digest

__all__ = [
    "ACTIVE_POWER",
    "ANGLE_TOLERANCE",
    "DISTURBED_VOLTAGE",
    "GRID_VOLTAGE",
    "IS_SUCCESS",
    "JUMP",
    "KINDS",
    "LEAD_IN",
    "MODE",
    "PENDING",
    "POWER",
    "P_REF",
    "REACTANCE",
    "REACTIVE_POWER",
    "SATURATED",
    "SPEED",
    "TERMINAL_VOLTAGE",
    "TERMINATED",
    "THETA",
    "TRUNCATED",
    "NetworkSimulator",
    "Outcome",
    "Simulator",
    "check_actions",
    "clip",
    "correction",
    "inlined",
    "kernel",
    "make_spaces",
    "new_simulator",
    "pack_settings",
    "source_digest",
]
