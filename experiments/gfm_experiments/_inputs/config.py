"""Study configurations: a converter, its grid or network, and agents' options."""

import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from gfm_agents import MPCOptions
from gfm_agents._registry import check_gains, check_options
from gfm_env._model.checks import check_names, check_version
from gfm_env._model.network.built_in import BUILT_IN, built_in
from gfm_env._model.network.sources import NETWORK_KEYS, SOURCE_KEYS
from gfm_env._model.parameters import LOOP_FIELDS
from gfm_env._model.text_files import read_text
from gfm_env._tasks.one_converter import DETAILS
from gfm_env._tasks.registry import TASKS, make_task
from gfm_env._tasks.task import GROUPS, IMPERFECTIONS, Task
from gfm_experiments._inputs.plausibility import doubt_settings
from gfm_experiments._inputs.units import plain_forms

MAX_BYTES = 10**6

OVERRIDES = {
    "grid.reactance": "reactance",
    "grid.scr": "reactance",
    "converter.p_ref": "p_ref",
    "impedance_error": "impedance_error",
    "grid.x_over_r": "x_over_r",
}
"""The settings that a scenario can override, each with its column in a table of scenarios."""

_TABLES = {name: [field.name for field in fields(kind)] for name, kind in GROUPS.items()} | {
    "imperfections": list(IMPERFECTIONS),
    "detailed": list(DETAILS),
    "mpc": [field.name for field in fields(MPCOptions)],
    "pd": ["gains"],
    "network": list(NETWORK_KEYS),
}
# A configuration keeps these only where they change the task, so that it still equals the one that
# a run stored before they existed.
_ADDED_LATER = (*LOOP_FIELDS, "x_over_r", "voltage")


@dataclass(frozen=True)
class Config:
    """Changes to a task and to its agents.

    Attributes
    ----------
    env_kwargs : dict
        Keywords for `gym.make`.
    mpc_options : dict
        Keywords for `gfm_agents.make` with ``mpc`` or ``mpc-fast``.
    pd_options : dict
        The same for ``pd``.
    """

    env_kwargs: dict[str, Any] = field(default_factory=dict)
    mpc_options: dict[str, Any] = field(default_factory=dict)
    pd_options: dict[str, Any] = field(default_factory=dict)


ConfigLike: TypeAlias = Config | Mapping[str, Any] | str | Path | None


def load_config(source: ConfigLike, env_id: str = "GFMPostFault-v0") -> Config:
    """Read a TOML file, or a dict with the same tables, and check it against a task.

    The paths of a network's files count from the folder of the file.

    Examples
    --------
    >>> load_config({"grid": {"reactance": 0.6}, "imperfections": {"action_delay": 1}}).env_kwargs
    {'grid': {'reactance': 0.6}, 'action_delay': 1}
    """
    check_names("environment", [env_id], TASKS)  # Here, so that no file is blamed for it.
    if isinstance(source, Config):
        return _checked(source, env_id)
    if not isinstance(source, str | Path):
        return _read_tables(source or {}, Path(), env_id, "the configuration")
    text, _ = read_text(Path(source), MAX_BYTES)
    try:
        return _read_tables(parse_toml(text), Path(source).parent, env_id, str(source))
    except (ValueError, TypeError) as error:
        raise ValueError(f"{source}: {error}{_line_of(str(error), text)}") from None


def _read_tables(document: Mapping[str, Any], folder: Path, env_id: str, label: str) -> Config:
    config = _checked(_from_tables(document, folder), env_id)
    doubt_settings(label, config.env_kwargs)
    return config


def _checked(config: Config, env_id: str) -> Config:
    for name in config.env_kwargs.keys() - TASKS[env_id].keywords:
        if takers := [other for other, task in TASKS.items() if name in task.keywords]:
            raise ValueError(f"{env_id} has no use for {name!r}; {', '.join(takers)} would")
    check_options(task_of(env_id, config), config.mpc_options)
    if config.pd_options:
        check_gains(config.pd_options.get("gains"))
    config, task = Config(*map(_plain, vars(config).values())), TASKS[env_id]
    for group in GROUPS.keys() & config.env_kwargs.keys():
        for key, value in list((config.env_kwargs[group] or {}).items()):
            is_own = value == getattr(getattr(task, group), key) and key not in task.drawn
            if value is None or (key in _ADDED_LATER and is_own):
                del config.env_kwargs[group][key]
    return config


def task_of(env_id: str, config: Config) -> Task:
    """The task that a configuration makes of a registered one."""
    return make_task(env_id, **config.env_kwargs)


def with_settings(config: Config, settings: Mapping[str, Any], env_id: str) -> Config:
    """A configuration with new values for keys such as ``"grid.scr"``, not yet checked."""
    config = Config(*map(_plain, vars(config).values()))
    keywords = config.env_kwargs
    homes = {"mpc": config.mpc_options, "pd": config.pd_options}
    homes |= dict.fromkeys(("", "imperfections", "detailed"), keywords)
    known = ["plant", *(f"{table}.{key}" for table, keys in _TABLES.items() for key in keys)]
    known += [f"network.{kind}.{key}" for kind, keys in SOURCE_KEYS.items() for key in keys]
    for name, value in settings.items():
        if (plain := re.sub(r"(?<=s)\.\d+(?=\.)", "", str(name))) not in known:
            nearest = [one for one in known if one.endswith(f".{plain}")]
            nearest = nearest or get_close_matches(
                plain, [*known, *TASKS[env_id].options], cutoff=0
            )
            raise ValueError(f"unknown key {name!r}. Did you mean {' or '.join(nearest)}?")
        *path, key = name.split(".")
        table = "".join(path[:1])
        places = [homes[table] if table in homes else keywords.setdefault(table, {})]
        if path[1:]:
            listed = places[0].setdefault(path[1], _unlisted(places[0], path[1], env_id))
            places = [one for one in listed if path[2:] in ([], [str(one["bus"])])]
            if not places:
                raise ValueError(f"{name} needs such an entry in [[network.{path[1]}]]")
        for place in places:
            if table == "grid" and key in ("scr", "reactance"):  # One stands in for the other.
                place.pop("scr" if key == "reactance" else "reactance", None)
            place[key] = value
    return config


def _unlisted(network: Mapping[str, Any], kind: str, env_id: str) -> list[dict[str, int]]:
    """The entries for which a built-in case fills in a list that is left out."""
    case = network.get("case", getattr(TASKS[env_id], "network", {}).get("case"))
    if case not in BUILT_IN:
        return []
    own = built_in(case)[1]
    taken = [one["bus"] for name in SOURCE_KEYS for one in network.get(name, [])]
    if kind == "machines" and "converters" not in network:
        taken += own["converters"]
    return [{"bus": bus} for bus in own[kind] if bus not in taken]


def flatten(settings: dict[str, Any], path: str = "") -> dict[str, Any]:
    """Keywords by dotted name, such as ``grid.reactance``."""
    flat: dict[str, Any] = {}
    for name, value in settings.items():
        key = path + name
        flat |= flatten(value, f"{key}.") if isinstance(value, dict) else {key: value}
    return flat


def _plain(value: Any) -> Any:
    """Dicts and Python's own numbers, which is how runs and policies store their settings."""
    value = vars(value) if is_dataclass(value) else value
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    if isinstance(value, Path):
        return str(value)
    return value.item() if isinstance(value, np.generic) else value


def parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text.replace("\u2212", "-"))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f"not valid TOML: {error}. Write numbers as 0.46, without a unit"
        ) from None
    except RecursionError:
        raise ValueError("not valid TOML: it is nested too deeply") from None


def _from_tables(document: Mapping[str, Any], folder: Path) -> Config:
    tables = normalised(document)
    plant = {"plant": tables.pop("plant")} if "plant" in tables else {}
    check_version(tables)
    for name, table in tables.items():
        if name not in _TABLES:
            _check_home(name)
        check_names("table", [name], _TABLES)
        if not isinstance(table, Mapping):
            raise ValueError(f"{name} must be a table, [{name}], got {table!r}")
        tables[name] = normalised(table)
        for key in tables[name]:
            if key not in _TABLES[name]:
                _check_home(key)
        check_names(f"[{name}] key", tables[name], _TABLES[name])
    if network := tables.get("network"):
        for key in network.keys() & {"case", "dynamics"}:
            if isinstance(name := network[key], str | Path) and name not in BUILT_IN:
                network[key] = str((folder / name).resolve())
        for kind in network.keys() & SOURCE_KEYS.keys():
            if isinstance(listed := network[kind], list):
                network[kind] = [
                    normalised(one) if isinstance(one, Mapping) else one for one in listed
                ]
    options = tables.pop("mpc", {}), tables.pop("pd", {})
    keywords = tables.pop("imperfections", {}) | tables.pop("detailed", {})
    return Config(tables | keywords | plant, *options)


def _check_home(key: str) -> None:
    if key == "plant":
        raise ValueError("the key 'plant' belongs above the first table")
    if homes := [f"[{name}]" for name, keys in _TABLES.items() if key in keys]:
        raise ValueError(f"the key {key!r} belongs in {' or '.join(homes)}")


def normalised(table: Mapping[str, Any]) -> dict[str, Any]:
    result = {normalise_name(key): value for key, value in table.items()}
    for key in result.keys() & {"limiter", "plant", "others"}:
        result[key] = normalise_name(plain_forms(str(result[key])))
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
        if normalise_name(re.split("[=#]", line)[0]).strip("[]") in set(subjects) - {""}
    ]
    return f" (line {', '.join(lines)})" if lines else ""
