"""The native vector environment."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from gfm_env._engine.outcome import VALUES, Outcome
from gfm_env._engine.simulator import Simulator, check_actions, make_spaces
from gfm_env._model.checks import check_integer, check_names
from gfm_env._model.parameters import EPISODE_STEPS
from gfm_env._numerics.compiler import kernel
from gfm_env._plants.blocks import ZONES
from gfm_env._tasks.scenario import MAX_SEED, OPTIONS, Scenario, to_records
from gfm_env._tasks.task import make_task

MAX_ENVS = 4_000_000

_ZONE_NAMES = np.array(ZONES)
_NAME = np.dtype([("letters", "u4", _ZONE_NAMES.itemsize // 4)])  # A string, as kernels copy it.
_MASKS = tuple(f"_{name}" for name in (*VALUES, "zone") if name != "reward")


class GFMVectorEnv(VectorEnv[np.ndarray, np.ndarray, np.ndarray]):
    """Many copies of `GFMEnv` in one compiled loop: ``gym.make_vec("GFMPostFault-v0", 4096)``.

    After ``reset(seed=s)``, copy i behaves exactly as a single environment seeded with s + i. A
    reset option is one value for all copies, or a sequence with one each; ``reset_mask`` restarts
    only some. As everywhere in Gymnasium, options do not carry over to automatic resets.

    Parameters
    ----------
    autoreset_mode : gymnasium.vector.AutoresetMode
        With ``NEXT_STEP``, the default, the step that ends an episode returns its final
        observation. With ``SAME_STEP`` that is in ``info["final_obs"]``.
    skip_idle : bool
        Do in every copy what `SkipIdleSteps` does.
    **overrides
        The keywords of `GFMEnv`.
    """

    def __init__(
        self,
        num_envs: int = 1,
        env_id: str = "GFMPostFault-v0",
        *,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        skip_idle: bool = False,
        max_episode_steps: int = EPISODE_STEPS,
        render_mode: None = None,
        **overrides: Any,
    ) -> None:
        if render_mode is not None:
            raise ValueError(
                f"render_mode={render_mode!r} needs vectorization_mode='sync': "
                "the native vector environment does not render"
            )
        self.num_envs = check_integer("num_envs", num_envs, 1, MAX_ENVS)
        check_integer("max_episode_steps", max_episode_steps, 1, EPISODE_STEPS)
        task = make_task(env_id, **overrides)
        self.metadata = {"autoreset_mode": AutoresetMode(autoreset_mode), "render_modes": []}
        self.single_observation_space, self.single_action_space = make_spaces(task)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._simulator = Simulator(task, self.num_envs, max_episode_steps)
        self._skip_idle = skip_idle
        self._ended = np.zeros(self.num_envs, bool)
        self._observations: np.ndarray = np.empty((0, 0), np.float32)

    def reset(
        self,
        *,
        seed: int | Sequence[int] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start new episodes in all copies, or in those of ``options["reset_mask"]``."""
        options = dict(options or {})
        mask = options.pop("reset_mask", None)
        pins, seeds = self._pins(options), self._seeds(seed)
        if mask is None:
            outcome = self._simulator.reset(pins, seeds)
            mask = np.ones(self.num_envs, bool)
        else:
            mask = self._check_mask(mask)
            lanes = np.flatnonzero(mask)
            seeds = None if seeds is None else seeds[lanes]
            outcome = Outcome.empty(self.num_envs, self._observations.shape[1])
            outcome.observations[:], outcome.values[:], outcome.flags[:] = self._observations, 0, 0
            self._simulator.restart(lanes, outcome, pins[lanes % len(pins)], seeds)
        self._ended[mask] = False
        self._observations = outcome.observations.copy()
        return outcome.observations, _info(outcome, mask)

    def step(
        self, actions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Apply one action a copy for 20 ms."""
        mode, simulator = self.metadata["autoreset_mode"], self._simulator
        if mode is AutoresetMode.DISABLED and self._ended.any():
            raise ResetNeeded(f"environment {self._ended.argmax()} has ended: give it a reset_mask")
        advance = simulator.step_to_decision if self._skip_idle else simulator.step
        outcome = advance(check_actions(actions, (self.num_envs, 2)))
        if mode is AutoresetMode.NEXT_STEP:
            self._restart(self._ended, outcome)

        terminated, truncated = outcome.get("terminated"), outcome.get("truncated")
        self._ended = ended = terminated | truncated
        results = outcome.get("reward"), terminated, truncated
        info: dict[str, Any] = {}
        if np.count_nonzero(ended):
            info = {"is_success": outcome.get("is_success") & ended, "_is_success": ended.copy()}
            if mode is AutoresetMode.SAME_STEP:
                info = _final_info(outcome, ended, info)
                outcome = Outcome(*(array.copy() for array in outcome))
                self._restart(ended, outcome)
                self._ended = np.zeros(self.num_envs, bool)
        self._observations = outcome.observations.copy()
        return outcome.observations, *results, _info(outcome, np.ones(self.num_envs, bool)) | info

    def _restart(self, mask: np.ndarray, outcome: Outcome) -> None:
        (lanes,) = mask.nonzero()
        if len(lanes):
            self._simulator.restart(lanes, outcome)

    def _seeds(self, seed: int | Sequence[int] | None) -> np.ndarray | None:
        if seed is None:
            if self._simulator.started:
                return None
            seed = int(self.np_random.integers(2**63))
        elif isinstance(seed, int | np.integer):
            super().reset(seed=check_integer("seed", seed, 0, MAX_SEED))
        else:
            if len(seed) != self.num_envs:
                raise ValueError(f"got {len(seed)} seeds for {self.num_envs} environments")
            return np.array([check_integer("seed", one, 0, MAX_SEED) for one in seed], np.uint64)
        return np.uint64(seed) + np.arange(self.num_envs, dtype=np.uint64)

    def _pins(self, options: dict[str, Any]) -> np.ndarray:
        check_names("reset option", options, (*OPTIONS, "reset_mask"))
        each = {name: value for name, value in options.items() if _is_one_each(name, value)}
        for name, values in each.items():
            if len(values) != self.num_envs:
                raise ValueError(f"got {len(values)} values of {name} for {self.num_envs} copies")
        return to_records(
            [
                Scenario(**options | {name: values[lane] for name, values in each.items()})
                for lane in range(self.num_envs if each else 1)
            ]
        )

    def _check_mask(self, mask: Any) -> np.ndarray:
        if not self._simulator.started:
            raise ResetNeeded("reset all environments once before using a reset_mask")
        array = np.array(mask)
        if array.dtype != bool or array.shape != (self.num_envs,):
            raise ValueError(f"reset_mask must be {self.num_envs} booleans, got {mask!r}")
        return array


def _is_one_each(option: str, value: Any) -> bool:
    """Whether a reset option holds one value a copy. A single state is a sequence too."""
    if isinstance(value, str) or not np.iterable(value):
        return False
    return option != "state" or not all(isinstance(item, Real) for item in value)


def _info(outcome: Outcome, present: np.ndarray) -> dict[str, Any]:
    """The single environment's info in Gymnasium's vector form, where `_key` masks `key`."""
    info = dict(zip(VALUES, outcome.values, strict=True))
    del info["reward"]
    info["zone"] = np.empty(len(present), _ZONE_NAMES.dtype)
    _look_up(_ZONE_NAMES.view(_NAME), outcome.get("zone"), info["zone"].view(_NAME))
    return info | dict.fromkeys(_MASKS, present)


def _final_info(outcome: Outcome, ended: np.ndarray, success: dict[str, Any]) -> dict[str, Any]:
    observations = np.full(len(ended), None, object)
    for lane in np.flatnonzero(ended):
        observations[lane] = outcome.observations[lane]
    return {
        "final_obs": observations,
        "_final_obs": ended,
        "final_info": _info(outcome, ended) | success,
        "_final_info": ended,
    }


@kernel
def _look_up(table: np.ndarray, indices: np.ndarray, out: np.ndarray) -> None:
    """`np.take`, which for strings is several times slower."""
    for j in range(len(indices)):
        out[j] = table[indices[j]]
