"""From three phasors over time to an event: the positive sequence against the time before it."""

import math
import warnings

import numpy as np

from gfm_env import Event
from gfm_env._model import MAX_EVENT_TIME

MAX_OFFSET = 1.0
"""How far from nominal the frequency before the event may be, in Hz."""

_TURN = np.exp(2j * math.pi / 3)
_CYCLE = 0.02  # s
_QUIET = 0.4  # The most time before the event that sets 1 p.u. and the phase, in s.
_MOVED = 0.02  # The change of a sequence's size that starts the event, in p.u.
_TURNED = math.radians(5)  # The same for the phase.
_NO_PHASE = 0.1  # Below this voltage the phase is noise, in p.u.
_UNBALANCED = 0.1  # p.u. of negative sequence


def event_of_phasors(label: str, time: np.ndarray, phasors: np.ndarray) -> Event:
    """`phasors` has one row a phase. The event starts a cycle before the voltage first moves."""
    positive, negative = np.array([[1, _TURN, _TURN**2], [1, _TURN**2, _TURN]]) @ phasors / 3
    if abs(negative[0]) > abs(positive[0]):
        warnings.warn(f"{label}: the phases turn backwards, so two were swapped", stacklevel=3)
        positive, negative = negative, positive
    if not abs(negative[0]) < 2 * _UNBALANCED * abs(positive[0]):
        raise ValueError(
            "it does not start with three balanced voltages: the event is under way, the line is "
            "dead, or the channels are not the three phases"
        )
    time, onset = time - time[0], _onset(time - time[0], positive, negative)
    last = int(np.searchsorted(time, _QUIET if onset is None else time[onset] - _CYCLE + 1e-9))
    quiet = slice(int(np.searchsorted(time, time[max(last - 1, 0)] - _QUIET)), last)
    if last < 2 or time[last - 1] < 0.5 * _CYCLE:
        raise ValueError("it has too little time before the event to tell what 1 p.u. is")

    base = abs(positive[quiet]).mean()
    rate, start = np.polyfit(time[quiet], np.unwrap(np.angle(positive[quiet])), 1)
    if abs(rate) > 2 * math.pi * MAX_OFFSET:
        raise ValueError(
            f"before the event it is {rate / (2 * math.pi):+.2f} Hz off its nominal frequency"
        )
    kept = slice(0 if onset is None else last - 1, None)
    relative, time = (positive / base * np.exp(-1j * (start + rate * time)))[kept], time[kept]
    if time[-1] - time[0] > MAX_EVENT_TIME:
        raise ValueError(
            f"its event lasts {time[-1] - time[0]:.0f} s, and the limit is {MAX_EVENT_TIME:g}"
        )

    voltage = abs(relative)
    known = voltage >= _NO_PHASE
    phase = np.interp(time, time[known], np.unwrap(np.angle(relative[known])))
    _warn(label, time, voltage, abs(negative[kept]) / base)
    return Event(time - time[0], voltage, phase)


def _onset(time: np.ndarray, positive: np.ndarray, negative: np.ndarray) -> int | None:
    """The first sample at which a size has moved, or from which the phase leaves its trend."""
    sizes = abs(np.array([positive, negative]) / positive[0])
    moved = (abs(sizes - sizes[:, :1]) > _MOVED).any(axis=0)
    end = int(moved.argmax()) if moved.any() else len(time)
    if end > 2:
        phase = np.unwrap(np.angle(positive[:end] / positive[0]))
        early = max(int(np.searchsorted(time[:end], _QUIET / 2)), 2)
        off = abs(phase - time[:end] * np.median(np.diff(phase[:early]) / np.diff(time[:early])))
        if (off > _TURNED).any():
            return int(np.flatnonzero(off[: (off > _TURNED).argmax()] < _TURNED / 10)[-1]) + 1
    return end if moved.any() else None


def _warn(label: str, time: np.ndarray, voltage: np.ndarray, negative: np.ndarray) -> None:
    # Any step shows some negative sequence while it passes through the window of a phasor.
    large = negative > _UNBALANCED
    runs = np.split(time[large], np.flatnonzero(np.diff(np.flatnonzero(large)) > 1) + 1)
    if any(len(run) and run[-1] - run[0] > _CYCLE for run in runs):
        warnings.warn(
            f"{label} is unbalanced: its negative sequence reaches {negative.max():.2f} p.u. The "
            "model is balanced and sees only the positive sequence, so it understates the current",
            stacklevel=4,
        )
    if not 0.9 <= voltage[-1] <= 1.1:
        warnings.warn(
            f"{label} ends at {voltage[-1]:.2f} p.u., and that holds from then on. Is it cut "
            "short, or measured on a line that was switched off?",
            stacklevel=4,
        )
