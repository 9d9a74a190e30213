"""The commands that judge agents."""

import math
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import gfm_experiments as library
from gfm_experiments._cli.common import (
    DEFAULT_ENV,
    AgentOption,
    AgentsOption,
    ConfigOption,
    EnvOption,
    JsonOption,
    console,
    print_json,
    print_table,
    working,
)

FaultVoltage = Annotated[float, Option(help="Grid voltage during the fault, in p.u.")]
PostFaultVoltage = Annotated[float, Option(help="Grid voltage after the fault, in p.u.")]
PhaseJump = Annotated[float, Option(help="Jump of the grid's phase at clearing, in rad.")]
Seed = Annotated[int, Option(help="Seed of the observation noise.")]

_SUMMARY = {
    "return": ("return", "{:.3f}"),
    "peak_angle": ("peak angle", "{:.3f} rad"),
    "settling_time": ("settling time", "{:.2f} s"),
    "frequency_nadir": ("frequency nadir", "{:.2f} Hz"),
    "effort": ("control effort", "{:.3f} s"),
    "fallbacks": ("solver fallbacks", "{}"),
}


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


def simulate(
    agent: AgentOption = "mpc",
    env: EnvOption = DEFAULT_ENV,
    fault_duration: Annotated[float, Option(help="In s.")] = 0.45,
    fault_voltage: FaultVoltage = 0.05,
    post_fault_voltage: PostFaultVoltage = 1.0,
    phase_jump: PhaseJump = 0.0,
    seed: Seed = 0,
    config: ConfigOption = None,
    out: Annotated[Path, Option(help="The folder for the CSV and the figure.")] = Path(
        "simulation"
    ),
    json: JsonOption = False,
) -> None:
    """Run one episode, and write its trajectory as a CSV file and a figure."""
    with working():
        summary = library.simulate(
            agent,
            env,
            config=config,
            out=out,
            fault_duration=fault_duration,
            fault_voltage=fault_voltage,
            post_fault_voltage=post_fault_voltage,
            phase_jump=phase_jump,
            seed=seed,
        ).summary
    files = {"csv": out / "trajectory.csv", "figure": out / "trajectory.png"}
    if json:
        print_json(summary | files)
        return
    rows = [("recovered", "yes" if summary["recovered"] else "no")]
    rows.append(("ride-through", summary["ride_through"]))
    rows += [
        (label, style.format(summary[name]))
        for name, (label, style) in _SUMMARY.items()
        if not math.isnan(summary[name])
    ]
    title = f"{agent} on {env}, {fault_duration:g} s at {fault_voltage:g} p.u."
    print_table(title, [{"quantity": label, "value": value} for label, value in rows])
    console().print(f"\nWrote {files['csv']} and {files['figure']}", soft_wrap=True)


def cct(
    env: EnvOption = DEFAULT_ENV,
    agents: AgentsOption = None,
    fault_voltage: FaultVoltage = 0.05,
    post_fault_voltage: PostFaultVoltage = 1.0,
    phase_jump: PhaseJump = 0.0,
    seed: Seed = 0,
    scan: Annotated[
        float | None, Option(help="Spacing of the search, in s: 0.001; 0.05 for mpc and oracle.")
    ] = None,
    longest: Annotated[float, Option(help="The longest fault to try, in s.")] = 2.0,
    config: ConfigOption = None,
    json: JsonOption = False,
) -> None:
    """Find each agent's critical clearing time, to 1 ms."""
    with working():
        times = library.critical_clearing_times(
            agents,
            env,
            config=config,
            scan=scan,
            longest=longest,
            fault_voltage=fault_voltage,
            post_fault_voltage=post_fault_voltage,
            phase_jump=phase_jump,
            seed=seed,
        )
    if json:
        print_json(times)
        return
    rows = [
        {
            "agent": row["agent"],
            "ride-through": row["ride_through"],
            "CCT (s)": ("≥ " if math.isnan(row["first_failure"]) else "")
            + ("none" if math.isnan(row["cct"]) else f"{row['cct']:.3f}"),
            "scan (s)": f"{row['scan']:.3f}",
        }
        for row in times.to_dict("records")
    ]
    print_table(f"{env}, fault at {fault_voltage:g} p.u.", rows, ("CCT (s)", "scan (s)"))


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
