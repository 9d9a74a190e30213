"""The commands that study a converter: one episode, clearing times, domains, the paper."""

import math
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

import gfm_experiments as library
from gfm_experiments._cli import options
from gfm_experiments._cli.output import console, print_json, print_table, working

_SUMMARY = {
    "verdict": ("verdict", "{}"),
    "slipping": ("slips", "{}"),
    "ride_through": ("ride-through", "{}"),
    "return": ("return", "{:.3f}"),
    "peak_angle": ("peak angle", "{:.3f} rad"),
    "settling_time": ("settling time", "{:.2f} s"),
    "saturation_time": ("time in saturation", "{:.2f} s"),
    "power_recovery_time": ("power back after", "{:.2f} s"),
    "frequency_nadir": ("frequency nadir", "{:.2f} Hz"),
    "effort": ("control effort", "{:.3f} s"),
    "fallbacks": ("solver fallbacks", "{}"),
}


def simulate(
    context: Context,
    agent: options.Agent = None,
    env: options.EnvForEvents = None,
    fault_duration: options.FaultDuration = None,
    fault_voltage: options.FaultVoltage = None,
    post_fault_voltage: options.PostFaultVoltage = None,
    phase_jump: options.PhaseJump = None,
    seed: options.Seed = 0,
    fault_bus: options.FaultBus = None,
    fault_reactance: options.FaultReactance = None,
    trip: options.Trip = None,
    events: options.Events = None,
    channels: options.Channels = None,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
    config: options.Config = None,
    degrees: Annotated[bool, Option("--degrees", help="Draw angles in degrees.")] = False,
    out: options.Figures = Path("simulation"),
    decision_timeout: options.DecisionTimeout = 60.0,
    json: options.Json = False,
) -> None:
    """Run one episode, and write its trajectory as a CSV file and a figure.

    The agent is mpc, or on the tasks of whole events pd. Several events get a folder each.
    """
    files, summaries = options.event_files(context, events), []
    env = env or (options.RIDE_THROUGH if files else options.POST_FAULT)
    with working():
        from gfm_experiments._inputs import load_events, task_of

        settings = library.load_config(config, env)
        reading = {"channels": channels, "encoding": encoding, "sheet": sheet}
        converter = task_of(env, settings).converter
        named = load_events(files, converter=converter, **reading) if files else {"": None}
        for name, event in named.items():
            folder = out / "_".join(Path(name).parts).lstrip("/_.") if len(named) > 1 else out
            summary = library.simulate(
                agent,
                env,
                config=settings,
                out=folder,
                degrees=degrees,
                decision_timeout=decision_timeout,
                event=event,
                name=name,
                **options.scenario_of(context),
            ).summary
            summaries.append(
                summary | {"csv": folder / "trajectory.csv", "figure": folder / "trajectory.png"}
            )
    if json:
        print_json(summaries if len(summaries) > 1 else summaries[0])
        return
    for summary in summaries:
        rows = [
            {"quantity": label, "value": style.format(value)}
            for name, (label, style) in _SUMMARY.items()
            if (value := summary.get(name, "")) != "" and value == value  # NaN is left out.
        ]
        print_table(f"{summary['agent']} on {env}. {summary['conditions']}", rows)
        console().print(f"\nWrote {summary['csv']} and {summary['figure']}", soft_wrap=True)


def cct(
    context: Context,
    env: options.Env = options.POST_FAULT,
    agents: options.Agents = None,
    fault_voltage: options.FaultVoltage = None,
    post_fault_voltage: options.PostFaultVoltage = None,
    phase_jump: options.PhaseJump = None,
    seed: options.Seed = 0,
    fault_bus: options.FaultBus = None,
    fault_reactance: options.FaultReactance = None,
    trip: options.Trip = None,
    scan: Annotated[
        float | None,
        Option(help="Spacing of the search, in s: 0.001; 0.05 for networks, mpc and oracle."),
    ] = None,
    longest: Annotated[float, Option(help="The longest fault to try, in s.")] = 2.0,
    config: options.Config = None,
    decision_timeout: options.DecisionTimeout = 60.0,
    json: options.Json = False,
) -> None:
    """Find critical clearing times, to 1 ms; on a network, at each end of every line."""
    with working():
        times = library.critical_clearing_times(
            agents,
            env,
            config=config,
            scan=scan,
            longest=longest,
            decision_timeout=decision_timeout,
            **options.scenario_of(context),
        )
    if json:
        print_json(times)
    elif "fault_bus" in times:
        _print_screening(env, times.to_dict("records"))
    else:
        rows = [
            {
                "agent": row["agent"],
                "ride-through": row["ride_through"],
                "CCT (s)": _clearing_time(row),
                "scan (s)": f"{row['scan']:.3f}",
                "beyond it": row["verdict"],
            }
            for row in times.to_dict("records")
        ]
        voltage = 0.05 if fault_voltage is None else fault_voltage
        print_table(f"{env}, fault at {voltage:g} p.u.", rows, ("CCT (s)", "scan (s)"))


def _clearing_time(row: dict[Any, Any]) -> str:
    if math.isnan(row["cct"]):
        return "none"
    return ("≥ " if math.isnan(row["first_failure"]) else "") + f"{row['cct']:.3f}"


def _print_screening(env: str, times: list[dict[Any, Any]]) -> None:
    """A row a fault, the worst first, and a column an agent."""
    agents = list(dict.fromkeys(row["agent"] for row in times))
    faults: dict[Any, dict[str, str]] = {}
    for row in times:
        place = {"bus": str(row["fault_bus"]), "trip": "-".join(map(str, row["trip"])) or "none"}
        cause = (
            row["slipping"].replace("converter ", "C").replace("machine ", "M") or row["verdict"]
        )
        cells = faults.setdefault(tuple(place.values()), place | dict.fromkeys(agents, ""))
        cells[row["agent"]] = f"{_clearing_time(row)} {cause}"
    print_table(
        f"{env}: critical clearing times in s, the worst first", list(faults.values()), ("bus",)
    )
    console().print(
        "\nBeside each is what ends it: the converter (C) or machine (M) that slips, by its bus. "
        f"Durations were tried {times[0]['scan']:g} s apart, and then bisected."
    )


def doa(
    agent: options.Agent = "mpc-fast",
    env: options.Env = options.POST_FAULT,
    resolution: Annotated[int, Option(help="Angles to try; half as many frequencies.")] = 81,
    config: options.Config = None,
    out: options.Figures = Path("doa"),
    decision_timeout: options.DecisionTimeout = 60.0,
    json: options.Json = False,
) -> None:
    """Map the states from which an agent recovers: its domain of attraction."""
    with working():
        states = library.domain_of_attraction(
            agent,
            env,
            config=config,
            resolution=resolution,
            out=out,
            decision_timeout=decision_timeout,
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
    agent: Annotated[
        str | None, Option(help=f"One more for study 3: {options.AGENT_HELP}.")
    ] = None,
    config: options.Config = None,
    json: options.Json = False,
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
