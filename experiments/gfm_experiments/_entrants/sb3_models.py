"""Models of Stable-Baselines3 and sb3-contrib, with what their training did to their spaces."""

import importlib
import json
import pickle
import re
import sys
import warnings
import zipfile
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box

from gfm_agents._policy import BRING_WRAPPERS, Fit, LearnedAgent, fits
from gfm_env._engine import GRID_VOLTAGE, MODE
from gfm_experiments._system import require

# An attribute by which each algorithm shows in a file, the more special first. PPO's class also
# opens A2C's models, and TD3's those of DDPG.
_ALGORITHMS = {
    ("top_quantiles_to_drop_per_net",): "sb3_contrib.TQC",
    ("target_entropy", "policy_delay"): "sb3_contrib.CrossQ",
    ("n_delta",): "sb3_contrib.ARS",
    ("cg_max_steps",): "sb3_contrib.TRPO",
    ("_last_lstm_states",): "sb3_contrib.RecurrentPPO",
    ("target_entropy",): "stable_baselines3.SAC",
    ("target_policy_noise",): "stable_baselines3.TD3",
    ("gae_lambda",): "stable_baselines3.PPO",
}

# What only training needs, and so is not loaded from a model. Its schedules are pickled functions,
# which another version of Python may fail to read.
_NOT_NEEDED = {
    "buffer_size": 1,
    "seed": None,
    "learning_rate": 0.0,
    "lr_schedule": 0.0,
    "clip_range": 0.2,
    "delta_std": 0.05,
    "delta_std_schedule": 0.05,
}


def is_sb3_model(agent: Any) -> bool:
    base = sys.modules.get("stable_baselines3.common.base_class")
    return base is not None and isinstance(agent, base.BaseAlgorithm)


def load_model(path: Path, env: Any) -> "SB3Policy":
    """A ``.zip`` file as an agent. Loading runs code from it."""
    require("rl", f"loading {path.name}")
    try:
        with zipfile.ZipFile(path) as archive:
            saved = json.loads(archive.read("data")).keys()
    except (zipfile.BadZipFile, KeyError, ValueError, AttributeError):
        raise ValueError(f"{path} is not a model saved by Stable-Baselines3") from None
    if not (names := [name for marks, name in _ALGORITHMS.items() if saved >= set(marks)]):
        raise ValueError(
            f"{path} is from an algorithm that is not known here, or has discrete actions: load it "
            "yourself in a 'module:factory', or export it to ONNX"
        )
    package, _, algorithm = names[0].partition(".")
    try:
        kind = getattr(importlib.import_module(package), algorithm)
    except ImportError:
        raise ImportError(
            f"{path} is a {algorithm} model, which needs: pip install sb3-contrib"
        ) from None
    try:
        model = kind.load(path, device="cpu", custom_objects=_NOT_NEEDED)
    except Exception as error:
        raise ValueError(
            f"cannot load {path} as {algorithm}: {type(error).__name__}: {error}"
        ) from error
    return SB3Policy(env, model, str(path), normaliser_files(path))


def normaliser_files(path: Path) -> list[Path]:
    """A model's `VecNormalize`: under the model's name, beside it, or as RL Zoo keeps it."""
    folder = path.parent
    checkpoint = re.sub(r"_(\d+_steps)$", r"_vecnormalize_\1", path.stem)
    for candidates in (
        [folder / f"{checkpoint}.pkl"] if checkpoint != path.stem else [],
        [folder / f"{path.stem}_vecnormalize.pkl"],
        [folder / "vecnormalize.pkl", folder / "vec_normalize.pkl"],
        [folder / path.stem / "vecnormalize.pkl"],
        sorted(folder.glob("*GFM*/vecnormalize.pkl")),
    ):
        if found := [one for one in candidates if one.is_file()]:
            return found
    return []


class SB3Policy(LearnedAgent):
    """A model, given observations and giving actions as in its training."""

    def __init__(
        self, env: Any, model: Any, label: str, normalisers: list[Path] | None = None
    ) -> None:
        super().__init__(env)
        self._model = model
        self.batched = not hasattr(model, "_last_lstm_states")
        self.ride_through = getattr(model, "ride_through", self.ride_through)
        candidates = list(fits(env, self._task))
        fit = _choose(model, candidates, label)
        self._normaliser = model.get_vec_normalize_env() or _load_normaliser(
            model, label, normalisers or [], is_wrapped=_changes_observations(env)
        )
        self._fit_in(label, fit, getattr(model, "trained_for", {}))

    def _infer(self, observations: np.ndarray, state: Any, starts: Any) -> tuple[np.ndarray, Any]:
        observations = observations.astype(self._model.observation_space.dtype)
        if self._normaliser is not None:
            observations = self._normaliser.normalize_obs(observations)
        actions, state = self._model.predict(observations, state, starts, deterministic=True)
        own, ours = self._model.action_space, self._fit.actions
        if own != ours and ours.is_bounded():  # It was trained behind `RescaleAction`.
            actions = ours.low + (actions - own.low) / (own.high - own.low) * (ours.high - ours.low)
        return actions, state


def _choose(model: Any, candidates: list[Fit], label: str) -> Fit:
    seen, given = model.observation_space, model.action_space
    if not isinstance(seen, Box) or not isinstance(given, Box):
        if seen == candidates[0].observations and given == candidates[0].actions:
            raise ValueError(
                f"{label} has the spaces {seen} and {given}: call it from a 'module:factory'"
            )
        raise ValueError(f"{label} maps {seen} to {given}. {BRING_WRAPPERS}")
    shaped = [
        fit
        for fit in candidates
        if (fit.observations.shape, fit.actions.shape) == (seen.shape, given.shape)
    ]
    for fit in shaped:
        if np.allclose(fit.observations.low, seen.low) and np.allclose(
            fit.observations.high, seen.high
        ):
            return fit
    if shaped:
        raise ValueError(
            f"{label} was trained on other observations than this environment gives: their bounds "
            f"were {_short(seen.low)} to {_short(seen.high)}. {BRING_WRAPPERS}"
        )
    needed = candidates[0].observations.shape, candidates[0].actions.shape
    raise ValueError(
        f"{label} maps observations of shape {seen.shape} to actions of shape {given.shape}, "
        f"but this environment needs {needed[0]} to {needed[1]}. {BRING_WRAPPERS}"
    )


def _short(bounds: np.ndarray) -> str:
    first = ", ".join(f"{bound:.3g}" for bound in bounds.ravel()[:12])
    return f"[{first}{', ...' * (bounds.size > 12)}]"


def _changes_observations(env: Any) -> bool:
    while isinstance(env, gym.Wrapper):
        if isinstance(env, gym.ObservationWrapper | gym.wrappers.FrameStackObservation):
            return True
        env = env.env
    return False


def _load_normaliser(model: Any, label: str, files: list[Path], is_wrapped: bool) -> Any:
    """The `VecNormalize` that the model was trained under, if it was.

    That leaves `_last_original_obs` in a model, but so does every off-policy algorithm. What
    settles it is the last observation that the model saw: a raw one has a mode of 0 or 1.
    """
    if model._last_original_obs is None or model._last_obs is None:
        return None
    raw, seen = (
        np.reshape(one, (len(one), -1)) for one in (model._last_original_obs, model._last_obs)
    )
    raw_has_mode = raw.shape[1] > MODE and np.isin(raw[:, MODE], (0, 1)).all()
    if raw_has_mode and _looks_raw(seen, raw, model.observation_space):
        return None
    if not files and is_wrapped:
        if raw_has_mode or not hasattr(model, "replay_buffer"):
            warnings.warn(
                f"{label} was trained under VecNormalize, and no vecnormalize.pkl is beside it: "
                "its score is right only if your wrappers normalise in the same way",
                stacklevel=2,
            )
        return None
    if len(files) != 1:
        found = f"both {files[0]} and {files[1]} could be its" if files else "there is no"
        raise ValueError(
            f"{label} was trained under VecNormalize, and {found} vecnormalize.pkl. Save the one "
            "of its training beside it, with env.save('vecnormalize.pkl')"
        )
    try:
        normaliser = pickle.loads(files[0].read_bytes())
        shape = normaliser.normalize_obs(model._last_original_obs).shape
    except Exception as error:
        raise ValueError(f"{files[0]} is not the VecNormalize of {label}: {error}") from error
    if shape != model._last_obs.shape or not normaliser.norm_obs:
        raise ValueError(
            f"{files[0]} is not the VecNormalize of {label}, whose observations were normalised"
        )
    return normaliser


def _looks_raw(seen: np.ndarray, raw: np.ndarray, space: Box) -> bool:
    """A mode that never left 0 is still 0 when normalised. Then the grid voltage must tell."""
    within = ((seen >= space.low.ravel()) & (seen <= space.high.ravel())).all()
    voltage, raw_voltage = (one[:, GRID_VOLTAGE : GRID_VOLTAGE + 1] for one in (seen, raw))
    telling = seen[:, MODE].any() or np.allclose(voltage, raw_voltage, atol=0.15)
    return bool(within and np.isin(seen[:, MODE], (0, 1)).all() and telling)
