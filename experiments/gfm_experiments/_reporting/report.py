"""The Markdown table and the self-contained HTML report of a run."""

from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from gfm_env import Scenario
from gfm_env._engine.simulator import Simulator
from gfm_env._engine.zones import ZONE_STYLES, landmarks_of, zone_bands
from gfm_env._tasks.scenario import QUANTITIES, to_records
from gfm_env._tasks.task import make_task
from gfm_experiments._comparison.pieces import DETAILED
from gfm_experiments._comparison.results import Results, load_results
from gfm_experiments._reporting import tables
from gfm_experiments._reporting.colours import COLOURS
from gfm_experiments._system.files import write_text

_QUANTILES = np.linspace(0, 1, 201)


def report(*folders: str | Path, out: str | Path | None = None) -> Results:
    """Rebuild ``report.html`` and ``leaderboard.md`` from stored runs, merged if there are several.

    They go to `out`, which for a single run defaults to its own folder. The runs stay as they are.
    """
    results = load_results(*folders)
    if out is None and len(folders) > 1:
        raise ValueError("a report on several runs needs a folder of its own: give out")
    target = Path(folders[0] if out is None else out)
    is_own = len(folders) == 1 and target.resolve() == Path(folders[0]).resolve()
    if (target / "run.json").exists() and not is_own:
        raise FileExistsError(f"{target} holds a run with its own report: choose another folder")
    write_report(results, target)
    return results


def write_report(results: Results, folder: Path) -> None:
    write_text(folder / "leaderboard.md", tables.markdown(results))
    write_text(folder / "report.html", _html(results))


def _html(results: Results) -> str:
    loader = jinja2.PackageLoader("gfm_experiments._reporting", "templates")
    template = jinja2.Environment(loader=loader, autoescape=True).get_template("report.html")
    board = results.leaderboard
    columns = [*tables.shown(tables.SCORES, results), *tables.DETAILS[1:]]
    rows = [
        [
            (*column.cell(row), "" if pd.isna(row[column.field]) else row[column.field])
            for column in columns
        ]
        for _, row in board.iterrows()
    ]
    data = {
        "agents": list(board["agent"]),
        "colours": COLOURS,
        "zones": list(ZONE_STYLES.items()),
        "regrets": _regrets(results),
        "scenarios": _scenarios(results),
    }
    return template.render(
        title=tables.title(results),
        run=results.run,
        columns=columns,
        rows=rows,
        notes=tables.notes(results),
        data=data,
    )


def _regrets(results: Results) -> list[list[float]]:
    """Each agent's regrets in order; quantiles stand for them where there are many."""
    lists = []
    for agent in results.leaderboard["agent"]:
        regrets = results.episodes["regret"][results.episodes["agent"] == agent].dropna().to_numpy()
        if len(regrets) > len(_QUANTILES):
            regrets = np.quantile(regrets, _QUANTILES)
        lists.append(np.sort(regrets).round(5).tolist())
    return lists


def _scenarios(results: Results) -> list[dict[str, Any]]:
    """The scenarios whose trajectories were kept, each with its zones and one path an agent."""
    simulator = Simulator(make_task(results.run["env_id"], **results.run["env_kwargs"]), 1)
    paths = dict(iter(results.trajectories.groupby(["scenario", "agent"])))
    kept = results.episodes[results.episodes["scenario"] < DETAILED]
    lost = set(results.unrecoverable or ())
    scenarios = []
    for number, episodes in kept.groupby("scenario"):
        first = episodes.iloc[0]
        values: dict[str, Any] = {name: float(first[name]) for name in QUANTITIES}
        simulator.reset(to_records([Scenario(**values)]))
        landmarks = landmarks_of(simulator)
        by_agent = {
            agent: {
                "theta": paths[number, agent]["theta"].tolist(),
                "omega": paths[number, agent]["delta_omega"].tolist(),
                "score": round(score, 3),
                "recovered": bool(recovered),
            }
            for agent, score, recovered in episodes[["agent", "return", "recovered"]].to_numpy()
            if (number, agent) in paths
        }
        scenarios.append(
            {
                "name": first["name"],
                "values": values,
                "lost": number in lost,
                "equilibrium": landmarks["theta_eq"],
                "bands": zone_bands(landmarks),
                "paths": [by_agent.get(agent) for agent in results.leaderboard["agent"]],
            }
        )
    return scenarios
