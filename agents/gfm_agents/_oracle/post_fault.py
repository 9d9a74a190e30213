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

from gfm_env._engine.simulator import Simulator
from gfm_env._model.parameters import STEP

_ACTIONS = np.array(list(itertools.product([-1, -0.5, 0], np.linspace(-1, 1, 17))))
_CELLS = 72  # Along each axis of the phase plane.
_CONTENDERS = 3
_MARGIN = 0.05  # How far behind the best a path may be, and still be followed.

_POPULATION = 48
_GENERATIONS = 200
_CROSSOVER = 0.9
# For each round of polishing: how far behind a path may be to take part, and what a mutant starts
# from: its parent drawn towards the best member, the best, or any.
_ROUNDS = ((_MARGIN, "parent"), (0.01, "best"), (0.005, "any"), (0.003, "best"))
# Wider than the action space, so that its corners, where most optima lie, are easy to hit.
_LOWEST, _HIGHEST = (-2, -2), (1, 2)
_TOLERANCE = 2e-6  # The spread of the population's returns at which polishing ends.


@dataclass(frozen=True)
class _Path:
    """A complete episode: its return, and the action at each decision."""

    value: float
    actions: np.ndarray


def best_decisions(root: Simulator) -> dict[int, np.ndarray]:
    """The action for each step count that has one, in one environment without delay."""
    paths, random = _search(root), np.random.default_rng(0)
    for margin, base in _ROUNDS:
        paths.sort(key=lambda path: -path.value)
        contenders = [path for path in paths[:_CONTENDERS] if path.value > paths[0].value - margin]
        paths = [_polish(root, path, base, random) for path in contenders]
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
    cells = ((steps - steps.min()) * _CELLS + row) * _CELLS + column
    best, winners = np.full(cells.max() + 1, -np.inf), np.full(cells.max() + 1, -1)
    np.maximum.at(best, cells, values)
    (equal,) = np.nonzero(values == best[cells])
    winners[cells[equal[::-1]]] = equal[::-1]  # Of equals, the first.
    return winners[winners >= 0]


def _polish(root: Simulator, path: _Path, base: str, random: np.random.Generator) -> _Path:
    """Improve a path without changing its number of decisions.

    SciPy's differential evolution spends twice as long on choosing parents as this on everything.
    """
    starts, size = root.take(np.zeros(_POPULATION, int)), (_POPULATION, *path.actions.shape)
    starts["skip_until"] = root.episode_steps
    members = path.actions + np.linspace(0, 0.5, _POPULATION)[:, None, None] * random.normal(
        size=size
    )
    values = _returns(starts, members)
    for _ in range(_GENERATIONS):
        if np.isfinite(values).all() and values.std() < _TOLERANCE:
            break
        one, other, third = members[random.integers(_POPULATION, size=(3, _POPULATION))]
        best, scale = members[values.argmax()], random.uniform(0.5, 1)
        start = {"parent": members + scale * (best - members), "best": best, "any": third}[base]
        mutants = (start + scale * (one - other)).clip(_LOWEST, _HIGHEST)
        trials = np.where(random.random(size) < _CROSSOVER, mutants, members)
        tried = _returns(starts, trials)
        better = tried >= values
        members[better], values[better] = trials[better], tried[better]
    polished = _Path(values.max(), _as_actions(members[values.argmax()]))
    return max(path, polished, key=lambda path: path.value)


def _returns(starts: Simulator, members: np.ndarray) -> np.ndarray:
    """That of each sequence of decisions; −∞ unless the episode ends with its last one."""
    copies, total = starts.take(np.arange(starts.size)), np.zeros(starts.size)
    for actions in _as_actions(members).swapaxes(0, 1):
        outcome = copies.step(actions.ravel())
        ended = outcome.get("terminated") | outcome.get("truncated")
        final = np.where(ended, total + outcome.get("reward"), -np.inf)
        total = np.where(ended, -np.inf, total + outcome.get("reward"))
    return final


def _as_actions(values: np.ndarray) -> np.ndarray:
    """Round as `predict` will: the optimum sits on an edge, and must not fall off it."""
    return values.clip(-1, [0, 1]).astype(np.float32).astype(np.float64)
