"""The commands that study a converter: one episode, clearing times, domains, the paper."""

import math
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import gfm_experiments as library
from gfm_experiments._cli.output import (
    AGENT_HELP,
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


def doa(
    agent: AgentOption = "mpc-fast",
    env: EnvOption = DEFAULT_ENV,
    resolution: Annotated[int, Option(help="Angles to try; half as many frequencies.")] = 81,
    config: ConfigOption = None,
    out: Annotated[Path, Option(help="The folder for the CSV and the figure.")] = Path("doa"),
    json: JsonOption = False,
) -> None:
    """Map the states from which an agent recovers: its domain of attraction."""
    with working():
        states = library.domain_of_attraction(
            agent, env, config=config, resolution=resolution, out=out
        )
    recovered, files = (
        int(states["recovered"].sum()),
        {"csv": out / "doa.csv", "figure": out / "doa.png"},
    )
    if json:
        print_json({"agent": agent, "states": len(states), "recovered": recovered} | files)
        return
    console().print(f"{agent} recovers from {recovered:,} of {len(states):,} states.")
    console().print(f"Wrote {files['csv']} and {files['figure']}", soft_wrap=True)


def paper(
    studies: Annotated[
        list[str] | None,
        Argument(
            help="By number or name, all by default: 1 curves, 2 saturation, 3 domains, "
            "4 responses, 5 cct, 6 impedance, 7 horizons, 8 oscillations."
        ),
    ] = None,
    out: Annotated[Path, Option(help="The folder for figures and data.")] = Path("paper"),
    plant: Annotated[str, Option(help="reduced or detailed, for studies 2 to 7.")] = "reduced",
    agent: Annotated[str | None, Option(help=f"One more for study 3: {AGENT_HELP}.")] = None,
    config: ConfigOption = None,
    json: JsonOption = False,
) -> None:
    """Reproduce the paper's studies, and hold its numbers against ours."""
    with working():
        findings = library.reproduce_paper(out, studies, plant=plant, agent=agent, config=config)
    if json:
        print_json(findings)
        return
    rows = findings.assign(agrees=findings["agrees"].map({True: "yes", False: "NO"})).astype(str)
    print_table(f"The paper against the {plant} plant", rows.to_dict("records"))
    console().print(f"\nFigures and data: {out}", soft_wrap=True)
