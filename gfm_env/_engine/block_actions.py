"""From the actions of a block's lanes to the corrections that their plant gets."""

from collections.abc import Callable

import numpy as np

from gfm_env._engine.actions import VOLTAGE, correction
from gfm_env._model.parameters import STEP
from gfm_env._numerics.compiler import Record, inlined
from gfm_env._numerics.functions import clip

ASKED = "applied_voltage", "asked_jump", "asked_power", "asked_voltage"
"""The last rows of `out`."""


def commander(size: int, both_ways: bool) -> Callable[..., None]:
    """The function that starts a step, for actions of `size` numbers.

    Without actions, it starts one that the active lanes skip.
    """

    @inlined
    def command(
        block: Record,
        count: int,
        task: Record,
        out: Record,
        actions: np.ndarray,
        pending: np.ndarray,
    ) -> None:
        is_first, limits = len(actions) > 0, (task.max_jump, task.max_power, both_ways)
        _queue(out, count, size, actions, pending)
        for i in range(count):
            active = out.active[i] & (1 - (block.terminated[i] | block.paused[i]))
            counts = is_first & active & block.authority[i]
            jump, change = correction(out.asked_jump[i], out.asked_power[i], *limits)
            block.jump[i], block.power_change[i] = (jump, change) if counts else (0.0, 0.0)
            out.active[i], block.remaining[i] = active, STEP if active else 0.0
            if size > VOLTAGE:  # A lane that waits for the others stays as it was measured.
                change = task.max_voltage * out.asked_voltage[i] if counts else 0.0
                block.voltage_offset[i] = change if active else block.voltage_offset[i]
                out.applied_voltage[i] += change
        for i in range(count if is_first else 0):
            out.applied_jump[i], out.applied_power[i] = block.jump[i], block.power_change[i]

    return command


@inlined
def _queue(out: Record, count: int, size: int, actions: np.ndarray, pending: np.ndarray) -> None:
    """Queue the actions of the active lanes, or else zeros, and ask for those that are now due."""
    for part in range(size):
        asked = out.floats[len(out.floats) - 1 - VOLTAGE + part]
        for i in range(count):
            asked[i] = clip(actions[size * i + part], -1.0, 1.0) if len(actions) else 0.0
        for k in range(pending.shape[1] - 1, -1, -1):
            for i in range(count):
                if out.active[i]:
                    pending[i, k, part], asked[i] = asked[i], pending[i, k, part]
