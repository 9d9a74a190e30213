"""The results of a comparison, and their files."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from gfm_experiments._reporting.leaderboard import leaderboard, unrecoverable, with_regret
from gfm_experiments._system.files import differences, read_versioned, replacing, write_json

FORMAT_VERSION = 1

SAME_SUITE = ("env_id", "env_kwargs", "scenarios_digest")
"""What must be equal for two runs to share a leaderboard."""

_TEXT = ("agent", "name", "ride_through", "error")
# From version 3.1 on, pandas reads floats exactly by default and frowns on being asked to.
_OLD_PANDAS = [int(part) for part in pd.__version__.split(".")[:2]] < [3, 1]
_EXACT_FLOATS: dict[str, Any] = {"float_precision": "round_trip"} if _OLD_PANDAS else {}
_FORMULA = r"^(?=['=+\-@\t\r])"  # What a spreadsheet would evaluate, and our own escape.


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """What `compare` returns. Printing it shows the leaderboard.

    Attributes
    ----------
    run : dict
        The package version, environment, suite, settings and agents.
    episodes : DataFrame
        One row for each agent and scenario.
    trajectories : DataFrame
        θ and Δω at every step, for the first 200 scenarios.
    """

    run: dict[str, Any]
    episodes: pd.DataFrame
    trajectories: pd.DataFrame

    @cached_property
    def leaderboard(self) -> pd.DataFrame:
        """One row an agent, the best first."""
        return leaderboard(self.episodes)

    @cached_property
    def unrecoverable(self) -> list[int] | None:
        """The scenarios that no agent recovers; None if the oracle did not run."""
        return unrecoverable(self.episodes)

    def __repr__(self) -> str:
        from gfm_experiments._reporting.tables import plain_text

        return plain_text(self)


def save_results(results: Results, folder: Path) -> None:
    """Write the tables, and then the record that says they are complete."""
    shared = {
        key: results.run[key] for key in ("format_version", "package_version", "env_id", "suite")
    }
    _write_table(results.trajectories, folder / "trajectories.csv")
    _write_table(results.episodes.assign(**shared), folder / "episodes.csv")
    write_json(folder / "run.json", results.run | {"complete": True})


def load_results(*folders: str | Path) -> Results:
    """Read what `compare` stored in a folder, or merge several runs on the same suite."""
    if not folders:
        raise ValueError("no folder was given")
    runs = [_load(Path(folder)) for folder in folders]
    for folder, other in zip(folders[1:], runs[1:], strict=True):
        first = runs[0].run
        if changed := differences(other.run, {key: first[key] for key in SAME_SUITE}):
            raise ValueError(
                f"cannot merge {folder} ({_suite(other)}) with {folders[0]} ({_suite(runs[0])}): "
                f"their suites differ in {', '.join(changed)}"
            )
    return runs[0] if len(runs) == 1 else _merge(runs, folders)


def _suite(results: Results) -> str:
    return f"{results.run['suite']} on {results.run['env_id']}"


def _load(folder: Path) -> Results:
    if not (folder / "run.json").is_file():
        raise FileNotFoundError(f"{folder} holds no results: it has no run.json")
    run = read_versioned(folder / "run.json", FORMAT_VERSION)
    if not run.pop("complete", False):
        raise ValueError(f"the run in {folder} is unfinished: repeat its command to resume it")
    episodes = _read_table(folder / "episodes.csv")
    if len(episodes) != run["scenarios"] * len(run["agents"]):
        raise ValueError(f"{folder / 'episodes.csv'} is damaged: rows are missing or added")
    episodes = episodes.drop(columns=["format_version", "package_version", "env_id", "suite"])
    return Results(run, episodes, _read_table(folder / "trajectories.csv"))


def _merge(runs: Sequence[Results], folders: Sequence[str | Path]) -> Results:
    """An agent that is in several runs is kept once; a namesake gets its folder's name."""
    agents: dict[str, Any] = {}
    episodes: list[pd.DataFrame] = []
    trajectories: list[pd.DataFrame] = []
    for results, folder in zip(runs, folders, strict=True):
        names = {}
        for name, identity in results.run["agents"].items():
            label = name if agents.get(name, identity) == identity else f"{name} ({folder})"
            if label not in agents:
                agents[label], names[name] = identity, label
        for parts, table in ((episodes, results.episodes), (trajectories, results.trajectories)):
            kept = table[table["agent"].isin(names)]
            parts.append(kept.assign(agent=kept["agent"].replace(names)))
    versions = ", ".join(sorted({results.run["package_version"] for results in runs}))
    return Results(
        runs[0].run | {"agents": agents, "package_version": versions},
        with_regret(pd.concat(episodes, ignore_index=True)),
        pd.concat(trajectories, ignore_index=True),
    )


def _write_table(table: pd.DataFrame, path: Path) -> None:
    """A leading apostrophe keeps a name from being a formula; `_read_table` removes it."""
    texts = {
        column: table[column].map(_escaped(table[column]))
        for column in (*_TEXT, "suite")
        if column in table
    }
    with replacing(path) as draft:
        table.assign(**texts).to_csv(draft, index=False, lineterminator="\r\n")


def _escaped(texts: pd.Series) -> dict[str, str]:
    return {text: re.sub(_FORMULA, "'", text) for text in texts.unique()}


def _read_table(path: Path) -> pd.DataFrame:
    columns = pd.read_csv(path, nrows=0).columns
    texts = columns.intersection(list(_TEXT))
    table = pd.read_csv(
        path,
        dtype=dict.fromkeys([*texts, "suite", "package_version"], str),
        keep_default_na=False,  # "NA" is a name like any other.
        na_values={column: [""] for column in columns.difference(texts)},
        **_EXACT_FLOATS,
    )
    return table.assign(**{column: table[column].str.removeprefix("'") for column in texts})
