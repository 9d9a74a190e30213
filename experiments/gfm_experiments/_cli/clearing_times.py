"""The commands that find critical clearing times: for one setting, or over many."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

from typer import Context, Option

import gfm_experiments as library
from gfm_experiments._cli import options
from gfm_experiments._cli.output import print_json, print_lines, print_table, working
from gfm_experiments._defaults import DECISION_TIMEOUT

Row = dict[Any, Any]
Scan = Annotated[
    float | None,
    Option(help="Spacing of the search, in s: 0.001; 0.05 for networks, mpc and oracle."),
]
Longest = Annotated[float, Option(help="The longest fault to try, in s.")]

_MOST_ERRORS = 10


def cct(
    context: Context,
    env: options.Env = options.POST_FAULT,
    agents: options.Agents = None,
    fault_voltage: options.FaultVoltage = None,
    post_fault_voltage: options.PostFaultVoltage = None,
    phase_jump: options.PhaseJump = None,
    fault_type: options.FaultType = None,
    x_over_r: options.XOverR = None,
    seed: options.Seed = 0,
    fault_bus: options.FaultBus = None,
    fault_reactance: options.FaultReactance = None,
    trip: options.Trip = None,
    scan: Scan = None,
    longest: Longest = 2.0,
    config: options.Config = None,
    against: Annotated[
        Path | None, Option(help="A second configuration, to see what --config changes.")
    ] = None,
    out: Annotated[
        Path | None, Option(help="A folder for the CSV and the figure; with --against, cct.")
    ] = None,
    decision_timeout: options.DecisionTimeout = DECISION_TIMEOUT,
    json: options.Json = False,
) -> None:
    """Find critical clearing times, to 1 ms; on a network, at each end of every line."""
    out = out or (against and Path("cct"))
    with working():
        keywords = options.passed_on(context, library.critical_clearing_times, out=out)
        times = library.critical_clearing_times(agents, env, **keywords)
    ran: Row = times.attrs
    if json:
        print_json(times.assign(**ran))
        return
    rows, note = times.to_dict("records"), ""
    if against:
        cells = [
            _place(row)
            | {"agent": row["agent"], "before": _ended(row, "_against"), "after": _ended(row)}
            | {"change": _change(row)}
            for row in rows
        ]
        title = f"Critical clearing times in s, the largest losses first. Before is {against}"
        print_table(f"{title}, after is {config or env}", cells, ("bus", "change"))
    elif "fault_bus" in times:
        faults: dict[Any, Row] = {}
        for row in rows:  # A row a fault, and a column an agent.
            blank = _place(row) | dict.fromkeys(times["agent"], "")
            faults.setdefault((row["fault_bus"], row["trip"]), blank)[row["agent"]] = _ended(row)
        print_table("Critical clearing times in s, the worst first", [*faults.values()], ("bus",))
    else:
        cells = [
            {"agent": row["agent"], "ride-through": row["ride_through"], "CCT (s)": _time(row)}
            | {"scan (s)": f"{row['scan']:.3f}", "beyond it": row["verdict"]}
            for row in rows
        ]
        print_table("Critical clearing times", cells, ("CCT (s)", "scan (s)"))
    if "fault_bus" in times:
        note = (
            "Beside each is what ends it: the converter (C) or machine (M) that slips, by its bus. "
            f"Durations were tried {times['scan'].max():g} s apart, and then bisected.\n"
        )
    print_lines("", note + ran["about"])
    if out:
        print_lines(f"Wrote {out / 'cct.csv'}" + f" and {out / 'cct.png'}" * bool(against))


def sweep(
    context: Context,
    vary: Annotated[
        list[str],
        Option(help="A key and its values: grid.scr=2,3,5, or 8 from 1.5 to 10 as =1.5:10:8."),
    ],
    env: options.EnvForEvents = None,
    agents: options.Agents = None,
    suite: Annotated[
        str | None, Option(help="Verdicts on one of compare's suites, in place of a CCT.")
    ] = None,
    events: options.Events = None,
    channels: options.Channels = None,
    fault_voltage: options.FaultVoltage = None,
    post_fault_voltage: options.PostFaultVoltage = None,
    phase_jump: options.PhaseJump = None,
    fault_type: options.FaultType = None,
    x_over_r: options.XOverR = None,
    fault_bus: options.FaultBus = None,
    fault_reactance: options.FaultReactance = None,
    trip: options.Trip = None,
    scan: Scan = None,
    longest: Longest = 2.0,
    config: options.Config = None,
    out: options.Figures = Path("sweep"),
    jobs: Annotated[int | None, Option(help="Processes; by default as many as pay.")] = None,
    decision_timeout: options.DecisionTimeout = DECISION_TIMEOUT,
    json: options.Json = False,
) -> None:
    """Find clearing times or verdicts for every combination of some settings, and draw them."""
    files = options.event_files(context, events)
    env = env or options.default_env(files, suite)
    with working():
        from gfm_experiments._studies.sweeps import summary

        if len(values := dict(map(_varied, vary))) < len(vary):
            raise ValueError("--vary has a key twice: give all its values at once")
        keywords = options.passed_on(context, library.sweep, events=files)
        table = library.sweep(values, agents, env, **keywords)
    about = table.attrs["about"]
    if json:
        print_json(table.assign(env_id=env, about=about))
        return
    numbers, label = summary(table, list(values))
    points: dict[Any, Row] = {}
    for (agent, *point), number in zip(numbers.index.tolist(), numbers, strict=True):
        blank = dict(zip(values, map(_shown, point), strict=True))
        text = "≥ " * (number >= longest) + f"{number:.3f}" if "cct" in table else f"{number:.0f}"
        points.setdefault(tuple(point), blank)[agent] = "none" if math.isnan(number) else text
    print_table(label.capitalize(), [*points.values()], (*values, *table["agent"]))
    failed = table[table["error"] != ""].drop_duplicates("error")
    for row in failed.head(_MOST_ERRORS).to_dict("records"):
        where = ", ".join(f"{key} = {_shown(row[key])}" for key in values)
        print_lines(f"At {where}, {row['agent']} cannot run: {row['error']}")
    figure = f", and {out / 'sweep.png'}" * (len(values) <= 2)
    print_lines("", about, f"Wrote {out / 'sweep.csv'}, with every row and reason{figure}")


def _varied(text: str) -> tuple[str, list[Any]]:
    import numpy as np

    from gfm_experiments._inputs.scenario_file import parse_trip
    from gfm_experiments._studies.sweeps import MAX_POINTS

    key, _, values = (part.strip() for part in text.partition("="))
    key, parts = key.replace("-", "_"), [_value(one) for one in values.split(":")]
    if len(parts) == 1 and values:
        read = parse_trip if key == "trip" else _value
        return key, [read(one) for one in values.split(",")]
    are_numbers = len(parts) == 3 and all(isinstance(one, int | float) for one in parts)
    if not are_numbers or parts[2] not in range(2, MAX_POINTS + 1) or not np.isfinite(parts).all():
        raise ValueError(
            f"--vary takes key=a,b,c, or key=first:last:count with a count from 2 to "
            f"{MAX_POINTS:,}, got {text!r}"
        )
    spaced = [float(f"{one:.12g}") for one in np.linspace(parts[0], parts[1], int(parts[2]))]
    return key, [int(one) if one.is_integer() else one for one in spaced]


def _value(text: str) -> Any:
    """A number or a switch where it is one, and else a name."""
    for read in (int, float, {"true": True, "false": False}.__getitem__):
        with suppress(ValueError, KeyError):
            return read(text.strip().replace("\u2212", "-"))
    return text.strip()


def _shown(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _place(row: Row) -> Row:
    if "trip" not in row:
        return {}
    return {"bus": str(row["fault_bus"]), "trip": "-".join(map(str, row["trip"])) or "none"}


def _time(row: Row, side: str = "") -> str:
    if math.isnan(row[f"cct{side}"]):
        return "none"
    return "≥ " * math.isnan(row[f"first_failure{side}"]) + f"{row[f'cct{side}']:.3f}"


def _ended(row: Row, side: str = "") -> str:
    """The clearing time, and what ends it."""
    source = row.get(f"slipping{side}", "").replace("converter ", "C").replace("machine ", "M")
    return f"{_time(row, side)} {source or row[f'verdict{side}']}"


def _change(row: Row) -> str:
    """Where one side survives every fault that was tried, the change is a bound."""
    after, before = (math.isnan(row[f"first_failure{side}"]) for side in ("", "_against"))
    if math.isnan(row["change"]) or (after and before):
        return ""
    return "≥ " * after + "≤ " * before + f"{row['change']:+.3f}"
