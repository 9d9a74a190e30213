"""What became of an episode, judged from its last seconds."""

import numpy as np

from gfm_env._model.parameters import STEP

RECOVERED = "recovered"
LOST = "lost synchronism"
LOST_EARLY = "lost before control"
STUCK = "stuck in saturation"
OSCILLATING = "oscillating"
UNDECIDED = "undecided"
NO_EQUILIBRIUM = "no equilibrium"
ERROR = "error"

OVERTIME = round(60 / STEP)
"""For how many steps after its scored part an episode may run on."""

INTERVAL = round(0.5 / STEP)
"""The steps between two looks at an episode that runs on."""

_STUCK_SPAN = EARLIEST = round(5 / STEP)
_SWING_SPAN = round(4 / STEP)
LOOK_BACK = 3 * _SWING_SPAN

# Angles are in units of the tolerance of recovery, 0.05 rad.
_CREEP = 4.0  # A converter that moves less than this in saturation is not on its way.
_SWING = 0.1  # Less than this from peak to peak is no oscillation.
_DECAY = 0.98  # A swing that keeps this share of its size from span to span is not dying down.


def judge(error: np.ndarray, saturated: np.ndarray, overtime: np.ndarray) -> np.ndarray:
    """The verdict of episodes that have neither failed nor recovered; empty if it is too early.

    `error` and `saturated` have a row for each of the last `LOOK_BACK` steps or fewer, and a column
    an episode. `overtime` is the number of steps that each has run on.
    """
    verdicts = np.where(overtime >= OVERTIME, UNDECIDED, "").astype(object)
    share = saturated[-_STUCK_SPAN:].mean(axis=0)
    if len(error) >= LOOK_BACK:
        first, second, third = np.ptp(error[-LOOK_BACK:].reshape(3, _SWING_SPAN, -1), axis=1)
        slopes = np.diff(error[-2 * _SWING_SPAN :], axis=0)
        turns = (slopes[1:] * slopes[:-1] < 0).sum(axis=0)
        lasting = (third >= _DECAY * second) & (second >= _DECAY * first) & (turns >= 2)
        lasting &= overtime >= LOOK_BACK
        verdicts[lasting & (third > _SWING)] = OSCILLATING
        verdicts[lasting & (third < _CREEP) & (share > 0.5)] = STUCK
    creeps = (np.ptp(error[-_STUCK_SPAN:], axis=0) < _CREEP) | (overtime >= OVERTIME)
    verdicts[(overtime >= _STUCK_SPAN) & (share > 0.9) & creeps] = STUCK
    return verdicts
