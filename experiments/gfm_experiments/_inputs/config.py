"""Study configurations: a converter, its grid and the MPC's options, from TOML or a dict."""

import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from gfm_agents._mpc.problem import Constants, MPCOptions
from gfm_env._model.checks import check_names
from gfm_env._tasks.task import DETAILS, GROUPS, IMPERFECTIONS, TASKS, Task, make_task
from gfm_experiments._inputs.text import read_text

FORMAT_VERSION = 1
MAX_BYTES = 10**6

_TABLES = {name: [field.name for field in fields(kind)] for name, kind in GROUPS.items()} | {
    "imperfections": list(IMPERFECTIONS),
    "detailed": list(DETAILS),
    "mpc": [field.name for field in fields(MPCOptions)],
}


@dataclass(frozen=True)
class Config:
    """Changes to a task and to the MPC.

    Attributes
    ----------
    env_kwargs : dict
        Keywords for `gym.make`.
    mpc_options : dict
        Keywords for `gfm_agents.make` with ``mpc`` or ``mpc-fast``.
    """

    env_kwargs: dict[str, Any] = field(default_factory=dict)
    mpc_options: dict[str, Any] = field(default_factory=dict)


ConfigLike: TypeAlias = Config | Mapping[str, Any] | str | Path | None


def load_config(source: ConfigLike, env_id: str = "GFMPostFault-v0") -> Config:
    """Read a TOML file, or a dict with the same tables, and check it against a task.

    Examples
    --------
    >>> load_config({"grid": {"reactance": 0.6}, "imperfections": {"action_delay": 1}}).env_kwargs
    {'grid': {'reactance': 0.6}, 'action_delay': 1}
    """
    check_names("environment", [env_id], TASKS)  # Here, so that no file is blamed for it.
    if not isinstance(source, str | Path):
        config = source if isinstance(source, Config) else _from_tables(source or {})
        Constants.of(task_of(env_id, config), MPCOptions(**config.mpc_options))
        return Config(_plain(config.env_kwargs), _plain(config.mpc_options))
    text, _ = read_text(Path(source), MAX_BYTES)
    try:
        return load_config(_parse(text), env_id)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{source}: {error}{_line_of(str(error), text)}") from None


def task_of(env_id: str, config: Config) -> Task:
    """The task that a configuration makes of a registered one."""
    return make_task(env_id, **config.env_kwargs)


def _plain(value: Any) -> Any:
    """Dicts and Python's own numbers, which is how runs and policies store their settings."""
    value = vars(value) if is_dataclass(value) else value
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return value.item() if isinstance(value, np.generic) else value


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text.replace("\u2212", "-"))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f"not valid TOML: {error}. Write numbers as 0.46, without a unit"
        ) from None
    except RecursionError:
        raise ValueError("not valid TOML: it is nested too deeply") from None


def _from_tables(document: Mapping[str, Any]) -> Config:
    tables = _normalised(document)
    if (version := tables.pop("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
        raise ValueError(f"this release reads format_version = {FORMAT_VERSION}, not {version!r}")
    for name, table in tables.items():
        if name not in _TABLES:
            _check_home(name)
        check_names("table", [name], _TABLES)
        if not isinstance(table, Mapping):
            raise ValueError(f"{name} must be a table, [{name}], got {table!r}")
        tables[name] = _normalised(table)
        for key in tables[name]:
            if key not in _TABLES[name]:
                _check_home(key)
        check_names(f"[{name}] key", tables[name], _TABLES[name])
    mpc_options = tables.pop("mpc", {})
    keywords = tables.pop("imperfections", {}) | tables.pop("detailed", {})
    return Config(tables | keywords, mpc_options)


def _check_home(key: str) -> None:
    if homes := [f"[{name}]" for name, keys in _TABLES.items() if key in keys]:
        raise ValueError(f"the key {key!r} belongs in {' or '.join(homes)}")


def _normalised(table: Mapping[str, Any]) -> dict[str, Any]:
    result = {normalise_name(key): value for key, value in table.items()}
    if len(result) < len(table):
        raise ValueError(f"a key stands twice, in different spellings, among {', '.join(table)}")
    return result


def normalise_name(name: str) -> str:
    """'Fault Duration ' as 'fault_duration'."""
    return "_".join(name.replace("-", " ").lower().split())


def _line_of(message: str, text: str) -> str:
    """Where the name that a message quotes first, or else the keys that it mentions, stand."""
    quoted = re.findall(r"^(?:unknown|the key) [^']*'([^']*)'", message)
    subjects = quoted or set(re.findall(r"\w+", message)) - _TABLES.keys()
    lines = [
        str(number)
        for number, line in enumerate(text.split("\n"), 1)
        if normalise_name(re.split("[=#]", line)[0]).strip("[]") in subjects
    ]
    return f" (line {', '.join(lines)})" if lines else ""
