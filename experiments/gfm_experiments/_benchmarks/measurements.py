"""Speed, measured beside peers in the same run."""

import itertools
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median
from typing import Any

import gymnasium as gym
import numpy as np
import pandas as pd

import gfm_agents
from gfm_env import analysis
from gfm_env._envs.wrappers import simulator_of
from gfm_env._model.checks import check_integer
from gfm_env._model.parameters import STEP
from gfm_experiments._entrants.entrant import enter
from gfm_experiments._episodes.runner import Runner
from gfm_experiments._inputs.config import Config, ConfigLike, load_config
from gfm_experiments._inputs.suites import suite_scenarios
from gfm_experiments._system.progress import progress_bar

_STRONG, _WEAK = "GFMPostFault-v0", "GFMPostFaultWeak-v0"
_DETAILED = "GFMPostFaultDetailed-v0"
_COPIES = 4096
_ROUNDS = 9
_CYCLE = 101  # Steps from one automatic reset to the next, so that every round holds one.

Row = dict[str, Any]


def bench(states: int = 60, *, config: ConfigLike = None) -> pd.DataFrame:
    """Measure everything that has a speed target. One row a measurement.

    `states` is the number of random states on which `mpc-fast` is held against Bonmin, shared
    between both grids with and without delay. Bonmin takes about 0.2 s for each. The
    targets are for the registered tasks; `config` shows what your own converter does to them.
    """
    check_integer("states", states, 4, 100_000)
    config = load_config(config)
    parts = (_vector, _single, _detailed, _start_up, partial(_solvers, states), _horizons, _oracle)
    rows: list[Row] = []
    with progress_bar("Measuring", len(parts)) as advance:
        for part in parts:
            rows += part(config)
            advance(1)
    return pd.DataFrame(rows)


def _row(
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


def _seconds(work: Callable[..., Any], *arguments: Any) -> float:
    started = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - started


def _in_turns(*works: Callable[[], Any]) -> list[float]:
    """The median time of each work. They take turns, so a busy spell hits all alike."""
    rounds = [[_seconds(work) for work in works] for _ in range(1 + _ROUNDS)]
    return [median(times) for times in zip(*rounds[1:], strict=True)]


def _stepper(env: Any, steps: int) -> Callable[[], None]:
    """Steps with random actions that were drawn beforehand. Resets are part of the work."""
    env.reset(seed=0)
    env.action_space.seed(0)
    is_single = isinstance(env, gym.Env)
    actions = [env.action_space.sample() for _ in range(steps if is_single else 8)]

    def work() -> None:
        for step in range(steps):
            _, _, terminated, truncated, _ = env.step(actions[step % len(actions)])
            if is_single and (terminated or truncated):
                env.reset()

    return work


def _vector(config: Config) -> Iterator[Row]:
    make: Callable[[int], Any] = partial(gym.make_vec, _STRONG, **config.env_kwargs)
    envs = [gym.make_vec("CartPole-v1", _COPIES), make(_COPIES), make(10 * _COPIES)]
    times = _in_turns(*(_stepper(env, _CYCLE) for env in envs))
    peer, ours, large = (
        env.num_envs * _CYCLE / t / 1e6 for env, t in zip(envs, times, strict=True)
    )
    yield _row(f"{_COPIES} copies, million steps/s", ours, ("CartPole-v1", peer), at_least=1)
    yield _row(f"{10 * _COPIES} copies, million steps/s", large, (f"{_COPIES} copies", ours))
    small, big = (_bytes_a_copy(make, copies) for copies in (_COPIES, 10 * _COPIES))
    yield _row(
        f"{10 * _COPIES} copies, peak bytes each", big, (f"{_COPIES} copies", small), at_most=1.1
    )


def _bytes_a_copy(make: Callable[[int], Any], copies: int) -> float:
    tracemalloc.start()
    try:
        _stepper(make(copies), _CYCLE)()
        return tracemalloc.get_traced_memory()[1] / copies
    finally:
        tracemalloc.stop()


def _single(config: Config) -> Iterator[Row]:
    steps = 4000
    envs = gym.make("Pendulum-v1"), gym.make(_STRONG, **config.env_kwargs)
    times = _in_turns(*(_stepper(env, steps) for env in envs))
    peer, ours = (steps / t / 1e3 for t in times)
    yield _row("one environment, thousand steps/s", ours, ("Pendulum-v1", peer), at_least=1.5)


def _detailed(config: Config) -> Iterator[Row]:
    steps = 500
    (seconds,) = _in_turns(_stepper(gym.make(_DETAILED, **config.env_kwargs), steps))
    yield _row("detailed plant, simulated s per s", STEP * steps / seconds, at_least=100)


def _start_up(config: Config) -> Iterator[Row]:
    first_step = (
        f"import gfm_env, gymnasium; env = gymnasium.make({_STRONG!r}, **{config.env_kwargs!r});"
        "env.reset(); env.step([0, 0])"
    )
    for name, arguments, limit in (
        ("import, make and one step, s", ["-c", first_step], 1.5),
        ("gfm --help, s", ["-m", "gfm_experiments", "--help"], 0.5),
    ):
        run = partial(subprocess.run, [sys.executable, *arguments], check=True, capture_output=True)
        yield _row(name, median(_seconds(run) for _ in range(5)), at_most=limit)


def _random_states(env: gym.Env, count: int, random: np.random.Generator) -> np.ndarray:
    """Observations from all over the saturated zones, within the frequency bound."""
    task = simulator_of(env).task
    voltage = random.uniform(*task.drawn["post_fault_voltage"], count)
    lowest = analysis.saturation_angle(voltage, converter=task.converter, grid=task.grid)
    highest = analysis.zero_crossing_angle(converter=task.converter)
    if lowest.max() >= highest:
        raise ValueError("this converter does not saturate before θ_ZC, so no MPC can be timed")
    theta = random.uniform(lowest, highest)
    speed = task.converter.omega_n * random.uniform(*task.omega_bounds, count)
    return np.column_stack([theta, speed, np.zeros(count), voltage]).astype(np.float32)


def _solvers(states: int, config: Config) -> Iterator[Row]:
    random, solves = np.random.default_rng(0), []
    for env_id, delay in itertools.product((_STRONG, _WEAK), (0, 1)):
        keywords: dict[str, Any] = config.env_kwargs | {"action_delay": delay}
        env = gym.make(env_id, **keywords)
        agents = [gfm_agents.make(name, env, **config.mpc_options) for name in ("mpc", "mpc-fast")]
        # With a delay, some states leave saturation by themselves and need no solve.
        while agents[0].solves < -(-states // 4):
            (observation,) = _random_states(env, 1, random)
            pending, before = (random.uniform(-1, 1, (1, delay, 2)),), agents[0].solves
            times = [_seconds(agent.predict, observation, pending) for agent in agents]
            if agents[0].solves > before:
                solves.append([*times, *(agent.plans[-1].objective for agent in agents)])
    slow, fast, slow_cost, fast_cost = np.array(solves).T
    planned, found = np.isfinite(slow_cost), np.isfinite(fast_cost)
    excess = fast_cost[planned & found] - slow_cost[planned & found]
    peer = "Bonmin", 1 / median(slow)
    yield _row("mpc-fast, solves/s at the median", 1 / median(fast), peer, at_least=100)
    yield _row("mpc-fast, worst solve, ms", 1000 * fast.max(), at_most=20)
    yield _row(
        f"mpc-fast's objective above Bonmin's, worst of {len(solves)}", excess.max(), at_most=1e-4
    )
    yield _row("states in which only Bonmin finds a plan", int((planned & ~found).sum()), at_most=0)


def _horizons(config: Config) -> Iterator[Row]:
    for horizon in (0.12, 0.2, 0.3, 0.38, 2.0):
        times = []
        for env_id in (_STRONG, _WEAK):
            env = gym.make(env_id, **config.env_kwargs)
            agent = gfm_agents.make("mpc-fast", env, **config.mpc_options | {"horizon": horizon})
            observations = _random_states(env, 200, np.random.default_rng(1))
            times += [_seconds(agent.predict, observation) for observation in observations]
        yield _row(f"mpc-fast with a horizon of {horizon:g} s, median ms", 1000 * median(times))


def _oracle(config: Config) -> Iterator[Row]:
    runner = Runner(enter("oracle", _STRONG, config))
    times = [_seconds(runner.run, [scenario]) for scenario in suite_scenarios("quick")]
    yield _row("oracle, median s for a scenario", median(times), at_most=1)
