"""The search for the post-fault tasks.

It is dynamic programming forward in time, on copies of the simulator. At each decision
every path branches into a grid of actions, and of the paths that arrive in the same cell of the
phase plane only the best goes on. States are never rounded, so every path can be replayed.

That finds a good path for each number of decisions. The most promising are then polished by
differential evolution, each by itself, because the return jumps where a path keeps its authority
for one more step.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from gfm_env._engine import Simulator
from gfm_env._model import STEP

_ACTIONS = np.array(list(itertools.product([-1, -0.5, 0], np.linspace(-1, 1, 17))))
_CELLS = 72  # Along each axis of the phase plane.
_CONTENDERS = 3
_MARGIN = 0.05  # How far behind the best a path may be, and still be followed.

_POPULATION = 48
_GENERATIONS = 200
# For each round of polishing: how far behind a path may be to take part, and SciPy's strategy.
_ROUNDS = (
    (_MARGIN, "currenttobest1bin"),
    (0.01, "best1bin"),
    (0.005, "rand1bin"),
    (0.003, "best1bin"),
)
_TOLERANCE = 2e-6  # The spread of the population's returns at which polishing ends.


@dataclass(frozen=True)
class _Path:
    """A complete episode: its return, and the action at each decision."""

    value: float
    actions: np.ndarray


def best_decisions(root: Simulator) -> dict[int, np.ndarray]:
    """The action for each step count that has one, in a simulator of one environment without delay."""
    paths, random = _search(root), np.random.default_rng(0)
    for margin, strategy in _ROUNDS:
        paths.sort(key=lambda path: -path.value)
        contenders = [path for path in paths[:_CONTENDERS] if path.value > paths[0].value - margin]
        paths = [_polish(root, path, strategy, random) for path in contenders]
    best = max(paths, key=lambda path: path.value)

    plan = {}
    for action in best.actions:
        plan[int(root["steps"][0])] = action
        root.step_to_decision(action)
    return plan


def _search(root: Simulator) -> list[_Path]:
    """A good path for each number of decisions."""
    nodes, values, actions = root, np.zeros(1), np.zeros((1, 0, 2))
    paths: list[_Path] = []
    while nodes.size:
        parents = np.repeat(np.arange(nodes.size), len(_ACTIONS))
        given = np.tile(_ACTIONS, (nodes.size, 1))
        children = nodes.take(parents)
        outcome = children.step_to_decision(given.ravel())
        values = values[parents] + outcome.get("reward")

        ended = outcome.get("terminated") | outcome.get("truncated")
        if ended.any():
            best = np.where(ended, values, -np.inf).argmax()
            paths.append(_Path(values[best], np.vstack([actions[parents[best]], given[best]])))
        # Rewards are never positive, so a path that is already too far behind cannot catch up.
        floor = max((path.value for path in paths), default=-np.inf) - _MARGIN
        (kept,) = np.nonzero(~ended & (values > floor))
        if len(kept):
            state = [outcome.get(name)[kept] for name in ("theta", "delta_omega", "time")]
            kept = kept[_best_in_each_cell(np.array(state), values[kept])]
        nodes, values = children.take(kept), values[kept]
        actions = np.concatenate([actions[parents[kept]], given[kept, None]], axis=1)
    return paths


def _best_in_each_cell(states: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Indices of the best value in each cell of a grid over the rows θ, Δω and time."""
    phase, steps = states[:2], np.rint(states[2] / STEP).astype(int)
    low = phase.min(axis=1, keepdims=True)
    width = np.maximum(phase.max(axis=1, keepdims=True) - low, 1e-12)
    row, column = np.minimum((phase - low) / width * _CELLS, _CELLS - 1).astype(int)
    order = np.argsort(-values, kind="stable")
    _, first = np.unique(((steps * _CELLS + row) * _CELLS + column)[order], return_index=True)
    return order[first]


def _polish(root: Simulator, path: _Path, strategy: str, random: np.random.Generator) -> _Path:
    """Improve a path without changing its number of decisions."""
    from scipy.optimize import differential_evolution  # Slow to import.

    decisions = len(path.actions)

    def losses(population: np.ndarray) -> np.ndarray:
        copies = root.take(np.zeros(population.shape[1], int))
        total, ended = np.zeros(copies.size), np.zeros(copies.size, bool)
        for actions in _as_actions(population.T.reshape(-1, decisions, 2)).swapaxes(0, 1):
            total[ended] = np.inf
            outcome = copies.step_to_decision(actions.ravel())
            total -= outcome.get("reward")
            ended = outcome.get("terminated") | outcome.get("truncated")
        return np.where(ended, total, np.inf)

    spread = np.linspace(0, 0.5, _POPULATION)[:, None]
    start = path.actions.ravel() + spread * random.normal(size=(_POPULATION, 2 * decisions))
    result = differential_evolution(
        losses,
        # Wider than the action space, so that its corners, where most optima lie, are easy to hit.
        [(-2, 1), (-2, 2)] * decisions,
        init=start,
        strategy=strategy,
        maxiter=_GENERATIONS,
        recombination=0.9,
        tol=0,
        atol=_TOLERANCE,
        polish=False,
        vectorized=True,
        updating="deferred",
        rng=random,
    )
    polished = _Path(-result.fun, _as_actions(result.x.reshape(decisions, 2)))
    return max(path, polished, key=lambda path: path.value)


def _as_actions(values: np.ndarray) -> np.ndarray:
    """Round as `predict` will: the optimum sits on an edge, and must not fall off it."""
    return values.clip(-1, [0, 1]).astype(np.float32).astype(np.float64)
