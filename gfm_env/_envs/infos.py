"""An outcome as the `info` of a single or a vector environment."""

from functools import cache
from typing import Any

import numpy as np

from gfm_env._engine.outcome import Outcome
from gfm_env._model.zones import ZONES
from gfm_env._numerics.compiler import kernel
from gfm_env._tasks.task import Task

_ZONE_NAMES = np.array(ZONES)
_NAME = np.dtype([("letters", "u4", _ZONE_NAMES.itemsize // 4)])  # A string, as kernels copy it.
_NAMES_AS_RECORDS = _ZONE_NAMES.view(_NAME)


def single_info(outcome: Outcome, zone: int, task: Task) -> dict[str, Any]:
    """The values of the first environment, its ``reward`` included, but not ``is_success``."""
    column = outcome.values.ravel()
    if task.plant != "network":
        info = dict(zip(outcome.rows, column.tolist()))  # noqa: B905  (A keyword is slow.)
    else:
        column, rows = column.copy(), outcome.rows.items()
        info = {name: column[k].item() if isinstance(k, int) else column[k] for name, k in rows}
    if not task.covers_event:
        info["zone"] = zone if task.numeric_info else ZONES[zone]
    return info


def vector_info(outcome: Outcome, task: Task, present: np.ndarray) -> dict[str, Any]:
    """The single environment's info in Gymnasium's vector form, where `_key` masks `key`."""
    values = outcome.values
    if task.plant != "network":
        info = dict(zip(outcome.rows, values, strict=True))
    else:
        info = {name: values[k].T for name, k in outcome.rows.items()}
    del info["reward"]
    info["is_success"] = outcome.get("is_success")
    if not task.covers_event and task.numeric_info:
        info["zone"] = outcome.get("zone").astype(int)
    elif not task.covers_event:
        _look_up(_NAMES_AS_RECORDS, outcome.get("zone"), names := np.empty(len(present), _NAME))
        info["zone"] = names.view(_ZONE_NAMES.dtype)
    return info | dict.fromkeys(_masks(*info), present)


@cache
def _masks(*names: str) -> list[str]:
    return [f"_{name}" for name in names]


@kernel
def _look_up(table: np.ndarray, indices: np.ndarray, out: np.ndarray) -> None:
    """`np.take`, which for strings is several times slower."""
    for j in range(len(indices)):
        out[j] = table[indices[j]]
