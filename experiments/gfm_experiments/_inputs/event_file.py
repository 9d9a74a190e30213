"""Events from files: a table of time and voltage, PMU phasors, or a COMTRADE record."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from gfm_env import Converter, Event
from gfm_env._model import MAX_EVENT_ROWS
from gfm_experiments._inputs.records import (
    SUFFIXES,
    event_of_phasors,
    phasor_merit,
    read_phasors,
    read_waveforms,
)
from gfm_experiments._inputs.scenario_file import SCR_ALIASES, conversions, with_reactance
from gfm_experiments._inputs.sheets import HEADER_WITHIN, Sheet, read_sheet
from gfm_experiments._inputs.tables import Layout, Table
from gfm_experiments._inputs.units import ANGLE, HERTZ, PER_UNIT, PLAIN, time_units

EventsLike: TypeAlias = Sequence[Any] | Mapping[str, Any] | str | Path | Event
"""Paths or events; a dict gives them names."""

_ALIASES = SCR_ALIASES | {
    "t": "time",
    **dict.fromkeys(("v", "u", "vg", "v_g", "grid_voltage"), "voltage"),
    **dict.fromkeys(("angle", "phase_angle"), "phase"),
    **dict.fromkeys(("f", "freq"), "frequency"),
    "x": "reactance",
}


def load_event(
    path: str | Path,
    *,
    channels: Sequence[str] | str | None = None,
    converter: Converter | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Event:
    """Read a grid event.

    A table (CSV, ``.xlsx`` or ``.ods``) has the columns of `gfm_env.Event`, with or without units.
    Of three-phase PMU phasors or a COMTRADE record (``.cfg`` with ``.dat``, or ``.cff``), the
    event is the positive sequence, in p.u. and phase of the time before it.

    Parameters
    ----------
    channels : list of str
        The names of a record's three phase voltages, or of two between lines, where they are
        not found.
    converter : Converter
        Its frequency counts a table's cycles, and its coupling is added to 1/SCR.

    Raises
    ------
    ValueError
        With the file and the cause: no voltages, far off the nominal frequency, or cut short.
    """
    path, converter = Path(path), converter or Converter()
    if isinstance(channels, str):
        channels = [name.strip() for name in channels.split(",")]
    layout, source = _layout(converter), None
    path.stat()  # A missing file is named as that, whatever its kind.
    if path.suffix.lower() not in SUFFIXES:
        source = read_sheet(
            path, lambda row: max(phasor_merit(row), layout.merit(row)), encoding, sheet
        )
    try:
        if source is None:
            return event_of_phasors(str(path), *read_waveforms(path, channels, encoding))
        if source.filled_rows > MAX_EVENT_ROWS + HEADER_WITHIN:
            raise ValueError(f"more than the limit of {MAX_EVENT_ROWS:,} rows")
        rows = list(source.rows)
        if any(phasor_merit(cells) for _, cells in rows[:HEADER_WITHIN]):
            return event_of_phasors(str(path), *read_phasors(rows, channels))
        return _event_of_table(path, replace(source, rows=iter(rows)), layout, converter)
    except ValueError as error:
        raise ValueError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None


def load_events(events: EventsLike, **reading: Any) -> dict[str, Any]:
    """Events by name. A file is named after itself, with as much of its path as tells it apart."""
    if not isinstance(events, Mapping):
        listed = [events] if isinstance(events, str | Path | Event) else list(events)
        paths = [Path(one) for one in listed if isinstance(one, str | Path)]
        headers = {path.with_suffix("") for path in paths if path.suffix.lower() == ".cfg"}
        events, names = {}, [path.name for path in paths]
        for number, one in enumerate(listed):
            if not isinstance(one, str | Path):
                events[f"event {number}"] = one
            elif Path(one).suffix.lower() != ".dat" or Path(one).with_suffix("") not in headers:
                events[Path(one).name if names.count(Path(one).name) == 1 else str(one)] = one
    if not events:
        raise ValueError("no event was given")
    return {
        name: load_event(one, **reading) if isinstance(one, str | Path) else one
        for name, one in events.items()
    }


def _layout(converter: Converter) -> Layout:
    units = {"time": time_units(converter.frequency), "voltage": PER_UNIT, "phase": ANGLE}
    units |= {"frequency_offset": HERTZ, "frequency": HERTZ, "reactance": PER_UNIT}
    return Layout(units | {"scr": PLAIN, "format_version": PLAIN}, _ALIASES)


def _event_of_table(path: Path, source: Sheet, layout: Layout, converter: Converter) -> Event:
    table = Table(source, layout)
    records = [(row, with_reactance(values, converter)) for row, values in table.records()]
    if not records:
        raise ValueError("there is a header, but no row under it")
    names = records[0][1].keys()
    if "time" not in names or len(names) < 2:
        raise ValueError(f"an event needs the time and one more of: {', '.join(layout.columns)}")
    for (_, before), (row, values) in itertools.pairwise(records):
        if values.keys() != names:
            raise ValueError(f"row {row}: its header has other columns than the first header")
        if values["time"] < before["time"]:
            raise ValueError(
                f"row {row}: the time goes back, from {before['time']:g} to {values['time']:g} s"
            )
    columns = {name: np.array([values[name] for _, values in records]) for name in names}
    notes = conversions(table, converter, converter.frequency)
    if "frequency" in columns:
        if "frequency_offset" in columns:
            raise ValueError("give either the frequency or its offset, not both")
        nominal = min(
            (converter.frequency, 50, 60), key=lambda one: abs(columns["frequency"][0] - one)
        )
        if abs(columns["frequency"][0] - nominal) > 5:
            raise ValueError(
                f"a frequency of {columns['frequency'][0]:g} Hz: is it frequency_offset?"
            )
        columns["frequency_offset"] = columns.pop("frequency") - nominal
        notes.append(f"gives the frequency: its offset counts from {nominal:g} Hz")
    event = Event(**columns)
    table.warn(path)
    for note in notes:
        warnings.warn(f"{path} {note}", stacklevel=3)
    return event
