"""Which of a record's channels are the three voltages."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gfm_env._model import check_names

VOLTS = {"v": 1.0, "volt": 1.0, "volts": 1.0, "vrms": 1.0, "kv": 1e3, "kvrms": 1e3, "mv": 1e-3}
_AMPERES = ("a", "ka", "arms", "amp", "amps", "ampere", "amperes")

_PHASE = re.compile(
    r"(?<![A-Z\d])([VU][ _-]?)?L?([ABCRST123])(?:L?([ABCRST123]))?[-_]?[NGE]?(?![A-Z\d])"
)
_NUMBERS = {letter: k for letters in ("ABC", "RST", "123") for k, letter in enumerate(letters)}


class Channel(NamedTuple):
    """A channel's name and unit, and its phase if the record states that apart."""

    name: str
    unit: str
    phase: str = ""

    @property
    def volts(self) -> float | None:
        return VOLTS.get(self.unit.lower().replace(" ", ""))

    @property
    def conductors(self) -> tuple[int, ...]:
        """One phase for a voltage to ground, two for one between lines, or none."""
        for text in (self.name, self.phase):
            if found := sorted(_PHASE.findall(text.upper()), key=lambda parts: bool(parts[0])):
                return tuple(_NUMBERS[letter] for letter in found[-1][1:] if letter)
        return ()


def choose_voltages(channels: Sequence[Channel], named: Sequence[str] | None) -> np.ndarray:
    """The matrix that takes all channels to three voltages, in the order of the phases.

    Voltages between lines serve as well: their positive sequence differs by a constant factor.
    """
    chosen = _by_name(channels, named) if named else _by_unit(channels)
    mix = np.zeros((3, len(channels)))
    for row, k in enumerate(chosen):
        ends = channels[k].conductors
        backwards = len(ends) == 2 and (ends[1] - ends[0]) % 3 != 1
        mix[row, k] = (channels[k].volts or 1.0) * (-1 if backwards else 1)
    if len(chosen) == 2:
        mix[2] = -mix[0] - mix[1]
    return mix


def _by_name(channels: Sequence[Channel], named: Sequence[str]) -> list[int]:
    names = [channel.name for channel in channels]
    check_names("channel", named, names)
    if twice := [name for name in named if names.count(name) > 1 or named.count(name) > 1]:
        raise ValueError(f"the channel {twice[0]!r} stands twice")
    chosen = [names.index(name) for name in named]
    if currents := [channels[k].name for k in chosen if channels[k].unit.lower() in _AMPERES]:
        raise ValueError(f"the channel {currents[0]!r} is a current")
    if len(chosen) != 3 and (
        len(chosen) != 2 or any(len(channels[k].conductors) == 1 for k in chosen)
    ):
        raise ValueError(f"name three phase voltages, or two between lines, not {', '.join(named)}")
    return chosen


def _by_unit(channels: Sequence[Channel]) -> list[int]:
    voltages = [k for k, channel in enumerate(channels) if channel.volts]
    listed = ", ".join(repr(channels[k].name) for k in voltages or range(min(len(channels), 20)))
    if not voltages:
        raise ValueError(f"it has no voltages: none of its channels is in V or kV ({listed})")
    waves = [k for k in voltages if not re.search("mag|ang|rms", channels[k].name, re.IGNORECASE)]
    for size, enough in ((1, 3), (2, 2)):
        ends = {
            k: channels[k].conductors for k in waves if len(set(channels[k].conductors)) == size
        }
        # A voltage between lines goes by the phase from which the other follows.
        places = {
            k: pair[0] if (pair[-1] - pair[0]) % 3 < 2 else pair[1] for k, pair in ends.items()
        }
        if len(set(places.values())) >= enough:
            if len(places) > len(set(places.values())):
                break
            return sorted(places, key=places.__getitem__)
    raise ValueError(f"it is not clear which of {listed} are the three voltages: name the channels")
