"""The oracle's plans, kept in the user's cache folder. Any of it may be deleted at any time.

An entry's name is a digest of the task, the state and the code. Its content is a checksum that
covers that name, the return, and the actions, so one that is half written counts as none. It holds
no score that is ever shown: the actions are played in the ordinary environment.
"""

import hashlib
import os
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from platformdirs import user_cache_path

from gfm_env._model.events import table_of
from gfm_env._numerics.compiler import source_digest

_CHECKSUM = hashlib.sha256().digest_size


class Kept(NamedTuple):
    """A plan, and the return that it earned."""

    actions: np.ndarray
    value: float


def path_of(one: Any) -> Path:
    """Where the plan stands for a simulator of one environment."""
    scenario = one.describe(one.scenarios[0])
    options = {name: value for name, value in scenario.options.items() if name != "event"}
    event = None if scenario.event is None else table_of(scenario.event).tolist()
    about = source_digest("gfm_agents"), one.task, one.episode_steps, options, event, one.moment(0)
    folder = Path(os.environ.get("GFM_CACHE_DIR") or user_cache_path("gfm-env"))
    return folder / "plans" / hashlib.sha256(repr(about).encode()).hexdigest()[:32]


def load(one: Any) -> Kept | None:
    path = path_of(one)
    try:
        content = path.read_bytes()
    except OSError:
        return None
    if content[:_CHECKSUM] != _checksum(path, content[_CHECKSUM:]):
        return None
    numbers = np.frombuffer(content, "<f8", offset=_CHECKSUM).copy()
    return Kept(numbers[1:].reshape(-1, 2), numbers[0])


def store(one: Any, kept: Kept) -> None:
    path = path_of(one)
    body = np.append(kept.value, kept.actions).astype("<f8").tobytes()
    with suppress(OSError):  # A cache that cannot be written costs time, and nothing else.
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(_checksum(path, body) + body)


def _checksum(path: Path, body: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + body).digest()
