"""The commands that rank agents."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import gfm_experiments as library
from gfm_experiments._cli.output import (
    DEFAULT_ENV,
    AgentsOption,
    ConfigOption,
    EnvOption,
    JsonOption,
    console,
    print_json,
    working,
)


def compare(
    env: EnvOption = DEFAULT_ENV,
    agents: AgentsOption = None,
    suite: Annotated[str | None, Option(help="quick (20 scenarios) or standard (200).")] = None,
    scenarios: Annotated[Path | None, Option(help="A CSV file of your own scenarios.")] = None,
    encoding: Annotated[str | None, Option(help="That file's code page, such as cp1250.")] = None,
    config: ConfigOption = None,
    regret: Annotated[
        bool | None, Option(help="Run the oracle. By default for up to 500 scenarios.")
    ] = None,
    out: Annotated[Path | None, Option(help="A folder for results and report; resumes.")] = None,
    jobs: Annotated[int, Option(help="Local processes; -1 is one a core.")] = 1,
    scheduler: Annotated[str | None, Option(help="The address of a Dask scheduler.")] = None,
    json: JsonOption = False,
) -> None:
    """Rank agents on the same scenarios. By default: all built-in ones, on the quick suite."""
    with working():
        results = library.compare(
            agents,
            env,
            suite=suite,
            scenarios=scenarios,
            encoding=encoding,
            config=config,
            regret=regret,
            out=out,
            jobs=jobs,
            scheduler=scheduler,
        )
    _print_results(results, out, json)


def report(
    folders: Annotated[list[Path], Argument(help="Folders written by 'gfm compare --out'.")],
    out: Annotated[
        Path | None, Option(help="Where to write. By default the run's folder, or 'report'.")
    ] = None,
    json: JsonOption = False,
) -> None:
    """Rebuild the report of a run, or merge several runs on the same suite."""
    out = out or (folders[0] if len(folders) == 1 else Path("report"))
    with working():
        results = library.report(*folders, out=out)
    _print_results(results, out, json)


def _print_results(results: Any, folder: Path | None, json: bool) -> None:
    from gfm_experiments._reporting.tables import for_terminal

    if json:
        findings = {"leaderboard": results.leaderboard, "unrecoverable": results.unrecoverable}
        print_json(results.run | findings)
        return
    terminal = console()
    terminal.print(for_terminal(results, terminal.width))
    if folder is not None:
        terminal.print(f"\nReport: {folder / 'report.html'}", soft_wrap=True)
