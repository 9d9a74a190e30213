"""How things are timed, and the rows of the result."""

import time
import tracemalloc
from collections.abc import Callable
from statistics import median
from typing import Any

import gymnasium as gym
import numpy as np

STRONG, WEAK = "GFMPostFault-v0", "GFMPostFaultWeak-v0"
CYCLE = 101  # Steps from one automatic reset to the next, so that every round holds one.
_ROUNDS = 9

Row = dict[str, Any]


def row(
    measurement: str,
    value: float,
    peer: tuple[str, float] = ("", np.nan),
    *,
    at_least: float | None = None,
    at_most: float | None = None,
) -> Row:
    """A target applies to the ratio where there is a peer, and else to the value."""
    ratio = value / peer[1]
    judged = ratio if peer[0] else value
    target, met = "", None
    if at_least is not None:
        target, met = f"≥ {at_least:g}", bool(judged >= at_least)
    if at_most is not None:
        target, met = f"≤ {at_most:g}", bool(judged <= at_most)
    return {
        "measurement": measurement,
        "value": value,
        "peer": peer[0],
        "peer_value": peer[1],
        "ratio": ratio,
        "target": target,
        "met": met,
    }


def seconds(work: Callable[..., Any], *arguments: Any) -> float:
    started = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - started


def in_turns(*works: Callable[[], Any]) -> list[float]:
    """The median time of each work. They take turns, so a busy spell hits all alike."""
    rounds = [[seconds(work) for work in works] for _ in range(1 + _ROUNDS)]
    return [median(times) for times in zip(*rounds[1:], strict=True)]


def stepper(env: Any, steps: int, idle: bool = False) -> Callable[[], None]:
    """Steps with random actions, drawn beforehand, or none. Resets are part of the work."""
    env.reset(seed=0)
    env.action_space.seed(0)
    is_single = isinstance(env, gym.Env)
    actions = [env.action_space.sample() * (not idle) for _ in range(steps if is_single else 8)]

    def work() -> None:
        for step in range(steps):
            _, _, terminated, truncated, _ = env.step(actions[step % len(actions)])
            if is_single and (terminated or truncated):
                env.reset()

    return work


def memory_row(name: str, make: Callable[[int], Any], copies: int, steps: int = CYCLE) -> Row:
    """The peak for each of ten times as many copies, against that for `copies`."""
    few, many = (_bytes_a_copy(make, count, steps) for count in (copies, 10 * copies))
    label = f"{name}{10 * copies} copies, peak bytes each"
    return row(label, many, (f"{copies} copies", few), at_most=1.1)


def _bytes_a_copy(make: Callable[[int], Any], copies: int, steps: int) -> float:
    tracemalloc.start()
    try:
        stepper(make(copies), steps)()
        return tracemalloc.get_traced_memory()[1] / copies
    finally:
        tracemalloc.stop()
