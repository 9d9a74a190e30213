"""A batch of episodes: the state behind both the single and the vector environment."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box

from gfm_env._engine import rules
from gfm_env._engine.outcome import Outcome
from gfm_env._engine.post_fault import kernels_for
from gfm_env._model.parameters import EPISODE_STEPS
from gfm_env._plants.blocks import gather, new_blocks, pack_settings
from gfm_env._tasks.scenario import MAX_ANGLE, MAX_VOLTAGE, SCENARIO, Scenario, to_records
from gfm_env._tasks.task import Task, no_equilibrium

UNPINNED = to_records([Scenario()])


def make_spaces(task: Task) -> tuple[Box, Box]:
    """The observation space and the action space of one environment."""
    bounds = [
        (-MAX_ANGLE, MAX_ANGLE),
        (-rules.MAX_SPEED, rules.MAX_SPEED),
        (0, 1),
        (0, MAX_VOLTAGE),
    ]
    if task.observes_estimates:
        bounds += [(0, rules.MAX_ESTIMATE)] * 2 + [(-1, 1)] * (2 * task.action_delay)
    low, high = np.array(bounds, np.float32).T
    return Box(low, high), Box(-1.0, 1.0, (2,))


class NoEquilibriumError(ValueError):
    """Scenario number `index` of a batch has no operating point."""

    index = 0


class Simulator:
    """Steps `size` environments at once. It never resets one by itself.

    Attributes
    ----------
    scenarios : ndarray of SCENARIO
        What each environment is running.
    pending : ndarray, shape (size, action_delay, 2)
        The delayed actions, the next one due first.
    """

    def __init__(self, task: Task, size: int, episode_steps: int = EPISODE_STEPS) -> None:
        self.task = task
        self.size = size
        self.episode_steps = episode_steps
        self.settings = pack_settings(task, episode_steps)
        self.blocks = self._new_blocks(size)
        self.scenarios = np.zeros(size, SCENARIO)
        self.pending = np.zeros((size, task.action_delay, 2))
        self.streams = np.zeros(size, np.uint64)
        self.started = False
        self._observation_size = make_spaces(task)[0].shape[0]

    def __getitem__(self, field: str) -> np.ndarray:
        """The value of a block field in every environment."""
        return self.blocks[field].flatten()[: self.size]

    def draw(self, pins: np.ndarray, streams: np.ndarray) -> np.ndarray:
        """Complete pinned scenarios (one for all, or one a stream), and advance the streams."""
        scenarios = np.empty(len(streams), SCENARIO)
        index = kernels_for(self.task.plant).draw(pins, streams, self.settings, scenarios)
        if index >= 0:
            point = scenarios[index][["p_ref", "reactance", "post_fault_voltage"]]
            error = NoEquilibriumError(no_equilibrium(self.task.converter, *point))
            error.index = index
            raise error
        return scenarios

    def reset(
        self, pins: np.ndarray = UNPINNED, seeds: Sequence[int] | np.ndarray | None = None
    ) -> Outcome:
        """Start new episodes everywhere."""
        outcome = Outcome.empty(self.size, self._observation_size)
        self.restart(np.arange(self.size), outcome, pins, seeds)
        self.started = True
        return outcome

    def restart(
        self,
        lanes: np.ndarray,
        outcome: Outcome,
        pins: np.ndarray = UNPINNED,
        seeds: Sequence[int] | np.ndarray | None = None,
    ) -> None:
        """Start new episodes in `lanes`, and note them in `outcome`. An error changes nothing."""
        streams = self.streams[lanes] if seeds is None else np.array(seeds, np.uint64)
        drawn = self.draw(pins, streams)
        kernels_for(self.task.plant).start(
            lanes, drawn, self.blocks, self.settings, self.scenarios, self.pending, *outcome
        )
        self.streams[lanes] = streams

    def step(self, actions: np.ndarray) -> Outcome:
        """Advance every environment that has not failed, given actions from `check_actions`."""
        if not self.started:
            raise ResetNeeded("call reset() before step()")
        outcome = Outcome.empty(self.size, self._observation_size)
        if not kernels_for(self.task.plant).step(
            self.blocks, self.settings, self.scenarios, self.pending, actions, *outcome
        ):
            row = np.isnan(actions).any(axis=1).argmax()
            where = f" of environment {row}" if self.size > 1 else ""
            raise ValueError(f"the action{where} contains NaN: {actions[row]}")
        return outcome

    def step_to_decision(self, actions: np.ndarray) -> Outcome:
        """`step`, then go on while no action could have an effect, and sum the rewards."""
        if self.task.action_delay:
            return self._step_until(actions, self.next_decision(actions))
        return self._step_until(actions, self.episode_steps)

    def next_decision(self, actions: np.ndarray) -> np.ndarray:
        """The step count at which an action may next matter, if `actions` are given now.

        That is `action_delay` steps ahead of the next saturation, found by running a copy.
        """
        ahead = self.take(np.arange(self.size))._step_until(actions, self.episode_steps)
        ends = ahead.get("terminated") | ahead.get("truncated")
        wakes = ahead.get("steps").astype(int) - self.task.action_delay
        return np.where(ends, self.episode_steps, wakes)

    def take(self, lanes: np.ndarray) -> Self:
        """An independent simulator with copies of the given environments, repeats allowed."""
        twin = copy.copy(self)
        twin.size = len(lanes)
        twin.blocks = self._new_blocks(twin.size)
        gather(self.blocks, lanes, twin.blocks)
        twin.scenarios = self.scenarios.take(lanes)
        twin.pending, twin.streams = self.pending[lanes], self.streams[lanes]
        return twin

    def estimates(self) -> tuple[np.ndarray, np.ndarray]:
        """The reactance and P_0 that agents are told, for every environment."""
        if self.started:
            reactance, p_ref = self.scenarios["reactance"], self.scenarios["p_ref"].copy()
            return rules.estimated_reactance(reactance, self.scenarios["impedance_error"]), p_ref
        reactance = rules.estimated_reactance(self.task.grid.reactance, self.task.impedance_error)
        return np.full(self.size, reactance), np.full(self.size, self.task.converter.p_ref)

    def _step_until(self, actions: np.ndarray, until: int | np.ndarray) -> Outcome:
        limits = self.blocks["skip_until"]
        limits[:] = until if isinstance(until, int) else np.resize(until, limits.shape)
        try:
            return self.step(actions)
        finally:
            limits[:] = 0

    def _new_blocks(self, size: int) -> np.ndarray:
        return new_blocks(size, kernels_for(self.task.plant).dtype)


def check_actions(actions: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return actions of the given shape as the kernels take them, one row an environment."""
    try:
        array = np.array(actions, np.float64, order="C")
    except (TypeError, ValueError):
        raise ValueError(f"the action must be numbers of shape {shape}, got {actions!r}") from None
    if array.shape != shape:
        raise ValueError(f"the action must have shape {shape}, got shape {array.shape}")
    return array.reshape(-1, 2)
