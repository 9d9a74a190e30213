"""The speed of the simulators of one converter, and of starting up."""

import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median
from typing import Any

import gymnasium as gym

from gfm_env._model.parameters import STEP
from gfm_experiments._benchmarks.timing import (
    CYCLE,
    STRONG,
    Row,
    bytes_a_copy,
    in_turns,
    row,
    seconds,
    stepper,
)
from gfm_experiments._inputs.config import Config

COPIES = 4096
_DETAILED = "GFMPostFaultDetailed-v0"


def vector(config: Config) -> Iterator[Row]:
    make: Callable[[int], Any] = partial(gym.make_vec, STRONG, **config.env_kwargs)
    envs = [gym.make_vec("CartPole-v1", COPIES), make(COPIES), make(10 * COPIES)]
    times = in_turns(*(stepper(env, CYCLE) for env in envs))
    peer, ours, large = (env.num_envs * CYCLE / t / 1e6 for env, t in zip(envs, times, strict=True))
    yield row(f"{COPIES} copies, million steps/s", ours, ("CartPole-v1", peer), at_least=1)
    yield row(f"{10 * COPIES} copies, million steps/s", large, (f"{COPIES} copies", ours))
    small, big = (bytes_a_copy(make, copies) for copies in (COPIES, 10 * COPIES))
    yield row(
        f"{10 * COPIES} copies, peak bytes each", big, (f"{COPIES} copies", small), at_most=1.1
    )


def single(config: Config) -> Iterator[Row]:
    steps = 4000
    envs = gym.make("Pendulum-v1"), gym.make(STRONG, **config.env_kwargs)
    times = in_turns(*(stepper(env, steps) for env in envs))
    peer, ours = (steps / t / 1e3 for t in times)
    yield row("one environment, thousand steps/s", ours, ("Pendulum-v1", peer), at_least=1.5)


def detailed(config: Config) -> Iterator[Row]:
    steps = 500
    (taken,) = in_turns(stepper(gym.make(_DETAILED, **config.env_kwargs), steps))
    yield row("detailed plant, simulated s per s", STEP * steps / taken, at_least=100)
    copies, env = COPIES // 16, gym.make_vec(_DETAILED, COPIES // 16, **config.env_kwargs)
    (together,) = in_turns(stepper(env, CYCLE))
    alone = "one copy", STEP * steps / taken
    yield row(
        f"detailed plant, {copies} copies, simulated s per s",
        STEP * copies * CYCLE / together,
        alone,
    )


def whole_events() -> Iterator[Row]:
    tasks = {
        "GFMRideThrough-v0": ("ride-through", 0.35),
        "GFMGridSupport-v0": ("grid support", 0.2),
    }
    envs = [gym.make_vec(one, COPIES) for one in ("CartPole-v1", *tasks)]
    peer, *ours = (
        COPIES * CYCLE / t / 1e6 for t in in_turns(*(stepper(env, CYCLE) for env in envs))
    )
    for (name, bar), rate in zip(tasks.values(), ours, strict=True):
        label = f"{name}, {COPIES} copies, million steps/s"
        yield row(label, rate, ("CartPole-v1", peer), at_least=bar)


def start_up(config: Config) -> Iterator[Row]:
    first_step = (
        f"import gfm_env, gymnasium; env = gymnasium.make({STRONG!r}, **{config.env_kwargs!r});"
        "env.reset(); env.step([0, 0])"
    )
    for name, arguments, limit in (
        ("import, make and one step, s", ["-c", first_step], 1.5),
        ("gfm --help, s", ["-m", "gfm_experiments", "--help"], 0.5),
    ):
        run = partial(subprocess.run, [sys.executable, *arguments], check=True, capture_output=True)
        yield row(name, median(seconds(run) for _ in range(5)), at_most=limit)
