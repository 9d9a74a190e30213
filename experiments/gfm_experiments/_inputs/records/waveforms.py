"""COMTRADE records: a ``.cfg`` with its ``.dat``, or a ``.cff``."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gfm_env._model import decode, read_bytes
from gfm_experiments._inputs.records.channels import Channel, choose_voltages
from gfm_experiments._inputs.sheets import MAX_BYTES

MAX_VALUES = 50_000_000
SUFFIXES = (".cfg", ".dat", ".cff")

_SECTION = re.compile(rb"--- *file type: *(\w+)[^\n]*---[^\n]*\n", re.IGNORECASE)
_FEWEST_SAMPLES = 6  # a cycle
_PHASORS = 4  # a cycle
_FAR_OFF = 0.06  # Of the nominal frequency, where a DFT at that frequency loses its meaning.


def read_waveforms(
    path: Path, named: Sequence[str] | None, encoding: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """Times, and three phasors at each: a one-cycle DFT that ends there."""
    record = _parse(*_parts(path), encoding)
    analog = record.cfg.analog_channels
    mix = choose_voltages([Channel(one.name, one.uu, one.ph) for one in analog], named)
    used, time = np.flatnonzero(mix.any(axis=0)), np.asarray(record.time)
    if not (rising := np.diff(time) > 0).all():  # The reader fills up a short file with zeros.
        raise ValueError(
            f"it is cut short, or damaged: its header promises {len(time):,} samples, and the data "
            f"ends after {rising.argmin() + 1:,}"
        )
    for k in used:
        if analog[k].pors.upper() == "S" and analog[k].secondary > 0 and analog[k].primary > 0:
            mix[:, k] *= analog[k].primary / analog[k].secondary
    values = np.array([record.analog[k] for k in used])
    if (missing := np.isnan(values).any(axis=0)).any():
        raise ValueError(f"a voltage is missing at sample {missing.argmax() + 1:,}")

    nominal = record.frequency
    if not nominal > 0:
        raise ValueError("its header gives no nominal frequency")
    if len(time) < 2 or time[-1] - time[0] < 2 / nominal:
        raise ValueError("it is shorter than two cycles")
    if np.diff(time).max() * nominal * _FEWEST_SAMPLES > 1:
        raise ValueError(f"it has fewer than {_FEWEST_SAMPLES} samples a cycle, at least in places")
    _check_frequency(time, mix[:, used] @ values, nominal)

    ends = np.arange(time[0] + 1 / nominal, time[-1], 1 / (_PHASORS * nominal))
    phasors = [
        _sliding_dft(time + 1e-6 * analog[k].skew, wave, nominal, ends)
        for k, wave in zip(used, values, strict=True)
    ]
    return ends, mix[:, used] @ np.array(phasors)


def _parts(path: Path) -> tuple[bytes, bytes]:
    """The header and the data."""
    if path.suffix.lower() != ".cff":
        return read_bytes(_sibling(path, ".cfg"), MAX_BYTES), read_bytes(
            _sibling(path, ".dat"), MAX_BYTES
        )
    content, sections = read_bytes(path, MAX_BYTES), {}
    marks = list(_SECTION.finditer(content))
    for mark, end in zip(marks, [*(one.start() for one in marks[1:]), len(content)], strict=False):
        sections[mark[1].upper()] = content[mark.end() : end]
    if not sections.keys() >= {b"CFG", b"DAT"}:
        raise ValueError("it lacks its section CFG or DAT: it is cut short, or not COMTRADE")
    return sections[b"CFG"], sections[b"DAT"]


def _sibling(path: Path, suffix: str) -> Path:
    for candidate in (path, path.with_suffix(suffix), path.with_suffix(suffix.upper())):
        if candidate.suffix.lower() == suffix and candidate.is_file():
            return candidate
    raise ValueError(f"there is no {path.with_suffix(suffix).name} beside it")


def _parse(header: bytes, data: bytes, encoding: str | None) -> Any:
    import comtrade

    text, config = decode(header, encoding)[0].lstrip("\n"), comtrade.Cfg(ignore_warnings=True)
    # The reader skips the multiplier of the time stamps unless it knows the year of the revision.
    text = re.sub(r"\A([^,\n]*,[^,\n]*), *(199[2-8]|200\d|201[0-2]) *\n", r"\1,1999\n", text)
    try:
        config.read(text)
        samples = config.sample_rates[-1][1]
    except (ValueError, IndexError, MemoryError) as error:
        raise ValueError(f"its header is not COMTRADE, or is cut short: {error}") from None
    if samples * (config.analog_count + config.status_count) > MAX_VALUES:
        raise ValueError(f"it has more than the limit of {MAX_VALUES:,} values in all channels")
    record = comtrade.Comtrade(
        ignore_warnings=True, use_numpy_arrays=True, use_double_precision=True
    )
    try:
        if config.ft.upper() == "ASCII":
            record.read(text, "\n".join(filter(str.strip, decode(data)[0].split("\n"))))
        else:
            record.read(text, data)
    except Exception as error:  # The reader raises whatever its parsing runs into.
        raise ValueError(f"its data is cut short, or does not match its header: {error}") from None
    return record


def _check_frequency(time: np.ndarray, voltages: np.ndarray, nominal: float) -> None:
    first = time <= time[0] + 2 / nominal
    vector = np.exp(2j * math.pi / 3 * np.arange(3)) @ voltages[:, first]
    found = abs(np.polyfit(time[first], np.unwrap(np.angle(vector)), 1)[0]) / (2 * math.pi)
    turns_evenly = abs(vector).min() > 0.5 * abs(vector).max()
    if turns_evenly and abs(found - nominal) > _FAR_OFF * nominal:
        raise ValueError(
            f"it runs at about {found:.0f} Hz, far off its nominal frequency of {nominal:g} Hz"
        )


def _sliding_dft(
    time: np.ndarray, wave: np.ndarray, nominal: float, ends: np.ndarray
) -> np.ndarray:
    """Integrals over a cycle, so that the samples need not be evenly spaced."""
    from scipy.integrate import cumulative_trapezoid

    integral = cumulative_trapezoid(wave * np.exp(-2j * math.pi * nominal * time), time, initial=0)
    return nominal * (
        np.interp(ends, time, integral) - np.interp(ends - 1 / nominal, time, integral)
    )
