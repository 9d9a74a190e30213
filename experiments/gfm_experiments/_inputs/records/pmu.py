"""Tables of three-phase phasors, as a PMU exports them: a magnitude and an angle for each phase."""

import itertools
import math
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from gfm_experiments._inputs.records.channels import Channel, choose_voltages
from gfm_experiments._inputs.sheets import Row
from gfm_experiments._inputs.units import ANGLE, split_heading, split_number, unit_of

_PART = re.compile(r"[\W_]*(?:(mag(?:nitude)?|amplitude)|ang(?:le)?|phase$)[\W_]*", re.IGNORECASE)
_TIME = re.compile(r"t|.*(time|date).*|", re.IGNORECASE)
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_LONGEST_GAP = 0.11  # s

_Pairs = dict[str, dict[bool, tuple[int, str]]]


def phasor_merit(cells: list[str]) -> int:
    """How much a row looks like the header of a table of phasors."""
    pairs = _pairs(cells)
    return 2 * len(pairs) if len(pairs) >= 2 else 0


def read_phasors(rows: list[Row], named: Sequence[str] | None) -> tuple[np.ndarray, np.ndarray]:
    """Times in s, and three phasors at each."""
    start = next(index for index, (_, cells) in enumerate(rows) if phasor_merit(cells))
    header, data = rows[start][1], rows[start + 1 :]
    data = [(row, cells) for row, cells in data if any(cells) and cells != header]
    data = [(row, cells) for row, cells in data if not re.match("# ", cells[0])]
    if data and not any(map(split_number, data[0][1])):  # A row of units.
        units = itertools.zip_longest(header, data.pop(0)[1], fillvalue="")
        header = [f"{name} [{unit.strip('[]()')}]" if unit else name for name, unit in units]
    if len(data) < 4:
        raise ValueError(f"it has only {len(data)} rows of phasors")
    if len(data[-1][1]) < len(data[0][1]):
        raise ValueError(f"row {data[-1][0]}: it is cut short in the middle of this row")

    pairs = _pairs(header)
    channels = [Channel(name, _unit(name, pair[True][1])) for name, pair in pairs.items()]
    mix = choose_voltages(channels, named)
    used = [pair for pair, weights in zip(pairs.values(), mix.T, strict=True) if weights.any()]
    sizes, angles = (
        np.array([_numbers(data, header, pair[part][0]) for pair in used]) for part in (True, False)
    )
    if (dropped := ~(sizes.any(axis=0) | angles.any(axis=0))).any():
        raise ValueError(
            f"row {data[dropped.argmax()][0]}: every phasor is exactly 0, which is how lost frames "
            "are filled in, and would look like a bolted fault"
        )
    phasors = sizes * np.exp(1j * angles * _angle_unit(angles, used[0][False][1]))
    return _times(data, header), mix[:, mix.any(axis=0)] @ phasors


def _pairs(cells: list[str]) -> _Pairs:
    """For each phasor, the column and the unit of its magnitude (True) and its angle (False)."""
    found: _Pairs = {}
    for column, cell in enumerate(cells):
        text, unit = split_heading(cell.strip()[:200])
        if parts := list(_PART.finditer(text)):
            name = f"{text[: parts[-1].start()]} {text[parts[-1].end() :]}".strip()
            while bool(parts[-1][1]) in found.get(name, ()):
                name += "'"
            found.setdefault(name, {})[bool(parts[-1][1])] = column, unit
    return {name: pair for name, pair in found.items() if len(pair) == 2}


def _unit(name: str, unit: str) -> str:
    """Without a unit that says otherwise, a phasor named as a voltage is one."""
    is_voltage = re.search(r"(?<![a-z])[vu]l?[_ ]?[abcrst123]|volt", name, re.IGNORECASE)
    return "v" if is_voltage and unit in ("", "pu") else unit


def _numbers(data: list[Row], header: list[str], column: int) -> list[float]:
    values = []
    for row, cells in data:
        cell = cells[column] if column < len(cells) else ""
        if (parts := split_number(cell)) is None:
            raise ValueError(
                f"row {row}: {header[column] or 'the time'} must be a number, got {cell!r}"
            )
        values.append(parts[0])
    return values


def _angle_unit(angles: np.ndarray, unit: str) -> float:
    """Two phases are a third of a turn apart, which tells degrees from rad."""
    if unit and unit not in ANGLE:
        raise ValueError(f"its angles cannot be in {unit!r}; they take rad or deg")
    return ANGLE[unit or ("deg" if np.ptp(angles[:, 0]) > 2 * math.pi else "rad")]


def _times(data: list[Row], header: list[str]) -> np.ndarray:
    names = [split_heading(cell.lstrip("# ")) for cell in header]
    columns = [
        k
        for k, (name, _) in enumerate(names[: len(data[0][1])])
        if _TIME.fullmatch(name) and (name or data[0][1][k])
    ]
    if not columns:
        raise ValueError("it has no column for the time")
    columns = [k for k in columns if names[k][0]] or columns  # An index is no time.
    unit = unit_of(names[columns[0]][1])
    if split_number(data[0][1][columns[0]]):
        stamps = np.array(_numbers(data, header, columns[0]))
        # Without a unit, a time since 1970 shows its own by its size.
        by_size = next(
            name for name, size in _SECONDS.items() if stamps[0] * size < 1e10 or name == "ns"
        )
        time = (stamps - stamps[0]) * _SECONDS.get(unit or by_size, math.nan)
    else:
        texts = [" ".join(cells[k] for k in columns[:2]) for _, cells in data]
        try:
            dates = pd.to_datetime(texts, format="mixed", utc=True)
        except ValueError as error:
            raise ValueError(f"its times cannot be read: {error}") from None
        time = (dates - dates[0]).total_seconds().to_numpy()
    gaps = np.diff(time)
    if not (fine := (gaps > 0) & (gaps < _LONGEST_GAP)).all():
        k = fine.argmin()
        raise ValueError(
            f"row {data[k + 1][0]}: it is {gaps[k]:g} s after the row before, "
            f"where phasors must be more than 0 and at most {_LONGEST_GAP - 0.01:g} s apart. Are "
            "frames lost, or does the time need a unit?"
        )
    return time
