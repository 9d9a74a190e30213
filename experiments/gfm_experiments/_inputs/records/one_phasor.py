"""An export with one voltage, such as a bus's positive sequence, under our own headings."""

import math
import re
from collections.abc import Sequence

from gfm_experiments._inputs.records.channels import find_channels, unclear
from gfm_experiments._inputs.records.exports import Export
from gfm_experiments._inputs.sheets import Row
from gfm_experiments._inputs.tables import Layout
from gfm_experiments._inputs.units import split_number

_NEGATIVE = re.compile(r"(?<![a-z])[vu](2|_?-(?!\w)|_?neg)|negative", re.IGNORECASE)
_POSITIVE = re.compile(r"(?<![a-z])[vu](1|_?\+|_?pos)|positive", re.IGNORECASE)
_ZERO = re.compile(r"(?<![a-z])[vu]0|zero", re.IGNORECASE)
_ANGLE = re.compile(r"^\W*(phase|angle|phase\W?angle)\W*$|phiu|(?<![a-z])[vu]1?\b|volt", re.I)
_FREQUENCY = re.compile(r"^f$|freq|fehz|:fe$", re.IGNORECASE)
_RATE = re.compile(r"rocof|rate|d/?dt|df/?dt|dfreq|change", re.IGNORECASE)
_OFFSET = re.compile(r"dev|offset|delta|Δ", re.IGNORECASE)


def voltages_of(export: Export) -> list[int]:
    """The columns that could be the event's voltage."""
    found = {
        k: one.channel.name
        for k, one in enumerate(export.columns)
        if one.channel.volts and one.part != "angle" and k != export.clock
    }
    found = {k: name for k, name in found.items() if not _ZERO.search(name)}
    positive = [k for k, name in found.items() if _POSITIVE.search(name)]
    return positive or [k for k, name in found.items() if not _NEGATIVE.search(name)]


def as_event_table(
    export: Export, named: Sequence[str], layout: Layout, notes: list[str]
) -> list[Row]:
    """Its rows with a header that we know."""
    columns = export.columns
    names = {layout.heading(one.heading)[0]: k for k, one in enumerate(columns)}
    names = {name: k for name, k in names.items() if name in layout.columns and name != "time"}
    known = set(names.values())
    names |= _recognise(export, named, names)
    if "phase" in names:  # Measured at a bus, it does not start from 0.
        names["bus_angle"] = names.pop("phase")
    if guessed := [
        f"{columns[k].heading!r} as {name}" for name, k in names.items() if k not in known
    ]:
        notes.append(f"is read with {', '.join(guessed)}")
    used = {*names.values(), export.clock}
    if rest := [
        repr(one.heading) for k, one in enumerate(columns) if one.heading and k not in used
    ]:
        notes.append(
            f"has columns that are not used: {', '.join(rest[:8])}" + ", …" * (len(rest) > 8)
        )

    units = {name: columns[k].channel.unit for name, k in names.items()}
    texts = {name: export.texts(k) for name, k in names.items()}
    for name in names.keys() & {"bus_angle", "negative_bus_angle"}:
        numbers = list(filter(None, map(split_number, texts[name])))
        if not units[name] and not any(own for _, own in numbers):
            units[name] = "deg" if any(abs(one) > 2 * math.pi for one, _ in numbers) else "rad"
            notes.append(
                f"gives {columns[names[name]].heading!r} no unit: it is read in {units[name]}"
            )
    header = ["time", *(f"{name} [{unit}]" if unit else name for name, unit in units.items())]
    cells = zip(map(str, export.times().tolist()), *texts.values(), strict=True)
    return [
        (export.row, header),
        *((row, list(one)) for (row, _), one in zip(export.data, cells, strict=True)),
    ]


def _recognise(export: Export, named: Sequence[str], names: dict[str, int]) -> dict[str, int]:
    """Other programs' columns for what `names` lacks."""
    columns, angles, found = export.columns, dict(export.phasors()), {}
    # A phasor's name stands for its magnitude.
    channels = [
        one.channel._replace(name=one.heading) if one.part == "angle" else one.channel
        for one in columns
    ]
    sizes = [names["voltage"]] if "voltage" in names else voltages_of(export)
    if len(named) == 1:
        sizes = find_channels(channels, named)
    if len(sizes) > 1:
        raise unclear(channels, [[k] for k in sizes], "is the voltage")

    def only(candidates: list[int], name: str) -> None:
        # Of several, the one whose name shares the most with the voltage's is of the same bus.
        words = set(channels[sizes[0]].name.split()) if sizes else set()
        shared = {k: len(words & set(channels[k].name.split())) for k in candidates}
        best = [k for k in candidates if shared[k] == max(shared.values())]
        if len(best) == 1 and name not in names:
            found[name] = best[0]

    others = [k for k in range(len(columns)) if k != export.clock and k not in names.values()]
    only(sizes, "voltage")
    free = [k for k in others if columns[k].part == "angle" and k not in angles.values()]
    paired = [angles[k] for k in sizes if k in angles]
    only(paired or [k for k in free if _ANGLE.search(columns[k].heading)], "phase")
    only(
        [
            k
            for k in others
            if k in angles
            and channels[k].volts
            and _NEGATIVE.search(channels[k].name)
            and k not in sizes
        ],
        "negative_voltage",
    )
    if "negative_voltage" in found:
        found["negative_bus_angle"] = angles[found["negative_voltage"]]
    hertz = [
        k
        for k in others
        if channels[k].unit in ("hz", "mhz") or _FREQUENCY.search(columns[k].heading)
    ]
    if not names.keys() & {"frequency", "frequency_offset"}:
        hertz = [k for k in hertz if not _RATE.search(columns[k].heading)]
        absolute = [k for k in hertz if not _OFFSET.search(columns[k].heading)]
        only(absolute or hertz, "frequency" if absolute else "frequency_offset")
    return found
