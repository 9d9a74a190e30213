"""Carrying out a comparison: claim its folder, run what is missing, gather the results."""

from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import pandas as pd

from gfm_env import Scenario
from gfm_env._model.parameters import STEP
from gfm_experiments._comparison.journal import Journal
from gfm_experiments._comparison.pieces import cut, run_pieces
from gfm_experiments._comparison.results import (
    FORMAT_VERSION,
    SAME_SUITE,
    Results,
    load_results,
    save_results,
)
from gfm_experiments._entrants.entrant import Entrant
from gfm_experiments._reporting.leaderboard import with_regret
from gfm_experiments._system.files import check_unused, differences, read_versioned, write_json
from gfm_experiments._system.progress import progress_bar

_JOURNAL = ".journal.sqlite"


def carry_out(
    run: dict[str, Any],
    entrants: Sequence[Entrant],
    scenarios: Sequence[Scenario],
    table: pd.DataFrame,
    folder: Path | None,
    jobs: int,
    scheduler: str | None,
) -> Results:
    """Run what `run` describes. `table` has a row for each scenario, and goes into the results."""
    if folder and _claim(folder, run):
        return load_results(folder)
    with closing(Journal(folder and folder / _JOURNAL)) as journal:
        finished = journal.finished()
        pieces = [one for one in cut(entrants, scenarios) if (one.agent, one.first) not in finished]
        total, left = len(entrants) * len(scenarios), sum(len(one.scenarios) for one in pieces)
        with progress_bar("Episodes", total, total - left) as advance:
            for done in run_pieces(entrants, pieces, jobs, scheduler):
                journal.add(done)
                advance(len(done[-1]["return"]))
        results = Results(run, *_gather(journal, entrants, table))
        if folder:
            save_results(results, folder)
    if folder:
        (folder / _JOURNAL).unlink()
    return results


def _claim(folder: Path, run: dict[str, Any]) -> bool:
    """Claim a folder for this run, and say whether the run is already complete there."""
    if not (folder / "run.json").exists():
        check_unused(folder)
        (folder / _JOURNAL).unlink(missing_ok=True)
        write_json(folder / "run.json", run | {"complete": False})
    stored = read_versioned(folder / "run.json", FORMAT_VERSION)
    keys = (*SAME_SUITE, "agents", *(() if stored["complete"] else ("package_version",)))
    if changed := differences(stored, {key: run[key] for key in keys}):
        raise FileExistsError(
            f"{folder} holds a different run, with other {', '.join(changed)}: choose a new folder"
        )
    return bool(stored["complete"])


def _gather(
    journal: Journal, entrants: Sequence[Entrant], table: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    episodes = []
    paths: dict[str, list[Any]] = {
        column: [] for column in ("agent", "scenario", "time", "theta", "delta_omega")
    }
    for entrant in entrants:
        columns: dict[str, list[Any]] = {}
        for _, first, results in journal.pieces(entrant.name):
            theta = results.pop("theta", [])
            paths["agent"] += [entrant.name] * len(theta)
            paths["scenario"] += [first] * len(theta)
            paths["time"] += [round(STEP * step, 2) for step in range(len(theta))]
            paths["theta"] += theta
            paths["delta_omega"] += results.pop("delta_omega", [])
            for column, values in results.items():
                columns.setdefault(column, []).extend(values)
        who = pd.DataFrame(
            {"agent": entrant.name, "ride_through": entrant.ride_through}, table.index
        )
        episodes.append(pd.concat([who, table, pd.DataFrame(columns)], axis=1))
    return with_regret(pd.concat(episodes, ignore_index=True)), pd.DataFrame(paths)
