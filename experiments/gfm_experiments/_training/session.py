"""A training run in a folder: evaluation, model selection, checkpoints and export."""

import time
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd

from gfm_agents._policy import policy_metadata
from gfm_env import Scenario
from gfm_experiments._entrants.entrant import Entrant
from gfm_experiments._episodes.runner import Runner
from gfm_experiments._figures.canvas import learning_curve
from gfm_experiments._inputs.config import Config, task_of
from gfm_experiments._inputs.suites import FIRST_VALIDATION_SEED
from gfm_experiments._system.files import (
    check_unused,
    differences,
    read_versioned,
    replacing,
    write_json,
)
from gfm_experiments._system.progress import progress_bar
from gfm_experiments._training import learner
from gfm_experiments._training.network import export_onnx

FORMAT_VERSION = 1


class Run:
    """A new or resumed training. `finish` takes it to the recipe's last step."""

    def __init__(
        self, folder: Path, recipe: dict[str, Any], env_id: str, config: Config, resume: bool
    ) -> None:
        self._folder, self._recipe = folder, recipe
        self._task = task_of(env_id, config)
        self._description = {"env_id": env_id, "config": config.env_kwargs, "recipe": recipe}
        self._curve = self._open(resume)
        if (folder / "checkpoint.zip").exists():
            self._model = learner.load_checkpoint(folder, recipe, env_id, config)
        else:
            self._model = learner.new_model(recipe, env_id, config)
        self._started = time.perf_counter() - (self._curve[-1]["seconds"] if self._curve else 0)
        entrant = Entrant(recipe["algo"], None, lambda env: self._model, env_id, config, True)
        self._validator = Runner(entrant)

    def finish(self) -> pd.DataFrame:
        model, total = self._model, self._recipe["steps"]
        shown = model.num_timesteps
        with progress_bar(f"Training {self._recipe['algo']}", total, shown) as advance:

            def between_updates() -> None:
                nonlocal shown
                advance(model.num_timesteps - shown)
                shown = model.num_timesteps
                self._evaluate(every=total / self._recipe["evaluations"])

            learner.learn(model, self._recipe, between_updates)
        self._evaluate(every=1)
        return pd.DataFrame(self._curve)

    def _open(self, resume: bool) -> list[dict[str, Any]]:
        """The learning curve so far."""
        path = self._folder / "training.json"
        if not path.exists():
            check_unused(self._folder)
            self._write_record([])
            return []
        if not resume:
            raise FileExistsError(f"{self._folder} holds a training: resume it, or choose another")
        stored = read_versioned(path, FORMAT_VERSION)
        changed = differences(stored, self._description)
        if changed == ["recipe"]:
            changed = differences(stored["recipe"], self._recipe)
        if changed:
            raise ValueError(f"cannot resume {self._folder}: it has another {', '.join(changed)}")
        return list(stored["curve"])

    def _evaluate(self, every: float) -> None:
        steps = self._model.num_timesteps
        if self._curve and steps // every <= self._curve[-1]["steps"] // every:
            return
        seeds = range(self._recipe["validation_episodes"])
        scores = self._validator.scores([Scenario(seed=FIRST_VALIDATION_SEED + k) for k in seeds])
        point = {
            "steps": steps,
            "seconds": round(time.perf_counter() - self._started, 1),
            "recovery": float(scores["recovered"].mean()),
            "return": float(scores["return"].mean()),
        }
        if all(_merit(point) > _merit(earlier) for earlier in self._curve):
            self._keep(steps)
        learner.save_checkpoint(self._model, self._folder)
        self._curve.append(point)
        self._write_record(self._curve)
        learning_curve(pd.DataFrame(self._curve), self._folder / "learning_curve.png")

    def _keep(self, steps: int) -> None:
        origin = {"config": self._description["config"], "selected_at_step": steps}
        metadata = policy_metadata(self._task, self._recipe | origin)
        export_onnx(self._model.policy, self._folder / "policy.onnx", metadata)
        with replacing(self._folder / "model.zip") as draft:
            self._model.save(draft)

    def _write_record(self, curve: list[dict[str, Any]]) -> None:
        header = {"format_version": FORMAT_VERSION, "package_version": version("gfm-env")}
        write_json(self._folder / "training.json", header | self._description | {"curve": curve})


def _merit(point: dict[str, Any]) -> tuple[float, float]:
    """Policies are ranked as on the leaderboard."""
    return point["recovery"], point["return"]
