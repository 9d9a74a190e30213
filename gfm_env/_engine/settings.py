"""What all environments of a batch share, as one record for the kernels."""

from types import SimpleNamespace

import numpy as np

from gfm_env._model.limiters import LIMITERS
from gfm_env._model.parameters import LOOP_FIELDS, SAMPLE_TIME, has_loops
from gfm_env._numerics.compiler import Record
from gfm_env._tasks.scenario import QUANTITIES
from gfm_env._tasks.task import Task

_CONVERTER = ("v_ref", "droop", "i_max", "beta", "omega_n", "coupling", *LOOP_FIELDS)
_REWARD = ("angle", "orange", "green", "light_yellow", "full_yellow", "failure")
_SETTINGS = np.dtype(
    [(name, "f8") for name in (*_CONVERTER, "inertia", "scr")]
    + [(f"{name}_penalty", "f8") for name in _REWARD]
    + [(name, "f8") for name in ("max_jump", "max_power", "omega_min", "omega_max", "noise")]
    + [(name, "f8", 2) for name in (*QUANTITIES, "x_over_r")]
    + [(name, "f8") for name in ("max_voltage", "highest_idle_voltage", "time_step")]
    + [(name, "i8") for name in ("episode_steps", "fault_types", "limiter")]
    + [(name, "?") for name in ("compensation", "forced_saturation")]
    + [("draws_p_ref", "?"), ("has_loops", "?")],
    align=True,
)


def pack_settings(task: Task, episode_steps: int) -> np.ndarray:
    """A task as an array of one record. Each of `QUANTITIES` is the range that it is drawn from."""
    values = {
        **{name: getattr(task.converter, name) for name in _CONVERTER},
        **{f"{name}_penalty": getattr(task.reward, name) for name in _REWARD},
        **dict.fromkeys(QUANTITIES, (np.nan, np.nan)),
        **task.ranges,
        "limiter": LIMITERS.index(task.converter.limiter),
        "inertia": task.converter.swing_inertia,
        "e_min": min(task.converter.e_min, task.converter.v_ref),  # A fixed E may be beyond them.
        "e_max": max(task.converter.e_max, task.converter.v_ref),
        "has_loops": has_loops(task.converter) or task.action_size > 2,
        "scr": task.scr or np.nan,
        "fault_types": getattr(task, "fault_types", 1),
        "highest_idle_voltage": getattr(task, "highest_idle_voltage", np.inf),
        "max_voltage": task.limits.voltage,
        "max_jump": task.limits.jump,
        "max_power": task.limits.power,
        "omega_min": task.omega_bounds[0],
        "omega_max": task.omega_bounds[1],
        "noise": task.observation_noise,
        "episode_steps": episode_steps,
        "compensation": task.ride_through == "compensation",
        "forced_saturation": getattr(task, "forced_saturation", False),
        "time_step": getattr(task, "time_step", SAMPLE_TIME),
        "draws_p_ref": "p_ref" in task.drawn,
    }
    return np.array([tuple(values[name] for name in _SETTINGS.names or ())], _SETTINGS)


def named(record: Record) -> SimpleNamespace:
    """A record with its fields as attributes, as kernels see it. Arrays stay views."""
    return SimpleNamespace(**{name: record[name] for name in record.dtype.names})
