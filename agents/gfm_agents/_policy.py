"""Learned policies, stored as ONNX files. They run without torch."""

import json
import warnings
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from gfm_agents._agent import Agent
from gfm_env._tasks.task import Task

FORMAT_VERSION = 1

_SAME = 1e-5  # Parameters that differ by less are the same but for rounding.

_SHIPPED = {
    "GFMPostFault-v0": "GFMPostFault-v0",
    "GFMPostFaultWeak-v0": "GFMPostFaultWeak-v0",
    "GFMPostFaultVaried-v0": "GFMPostFaultVaried-v0",
    "GFMPostFaultDetailed-v0": "GFMPostFault-v0",
}


def policy_metadata(task: Task, recipe: dict[str, Any]) -> dict[str, str]:
    """What an exported policy says about itself."""
    return {
        "gfm_format_version": str(FORMAT_VERSION),
        "gfm_env_id": task.env_id,
        "gfm_conditions": json.dumps(conditions(task)),
        "gfm_recipe": json.dumps(recipe),
    }


def conditions(task: Task) -> dict[str, Any]:
    """The converter, grid, limits and delay for which a policy is trained."""
    values = {
        f"{group}.{name}": float(value)
        for group in ("converter", "grid", "limits")
        for name, value in vars(getattr(task, group)).items()
    }
    spans = {"converter.p_ref": "p_ref", "grid.reactance": "reactance"}
    drawn = {key: list(task.drawn[name]) for key, name in spans.items() if name in task.drawn}
    return values | drawn | {"action_delay": task.action_delay}


def warn_if_untrained(label: str, trained: dict[str, Any], used: dict[str, Any]) -> None:
    """Warn about the `conditions` in `used`, each a value or a range, beyond those `trained`."""
    differences = [
        f"{name} = {_span(value)} (trained for {_span(trained[name])})"
        for name, value in used.items()
        if name in trained
        and (
            np.min(value) < np.min(trained[name]) - _SAME
            or np.max(value) > np.max(trained[name]) + _SAME
        )
    ]
    if differences:
        message = f"the policy {label} was not trained for {', '.join(differences)}"
        warnings.warn(message, UserWarning, stacklevel=2)


def _span(value: Any) -> str:
    low, high = np.min(value), np.max(value)
    return f"{low:g}" if low == high else f"{low:g} to {high:g}"


class Policy(Agent):
    """An ONNX model that maps a batch of observations to a batch of actions.

    Attributes
    ----------
    metadata : dict
        That of the file. A model from elsewhere may have none.
    """

    def __init__(self, env: Any, path: str | Path) -> None:
        super().__init__(env)
        self._label = str(path)
        self._model = Path(path).read_bytes()
        self._load()

    @property
    def trained_for(self) -> dict[str, Any]:
        """The `conditions` of its training, as far as the file says."""
        return dict(json.loads(self.metadata.get("gfm_conditions", "{}")))

    def _load(self) -> None:
        self._open()
        self.metadata = dict(self._session.get_modelmeta().custom_metadata_map)
        version = self.metadata.get("gfm_format_version", str(FORMAT_VERSION))
        if version != str(FORMAT_VERSION):
            raise ValueError(
                f"{self._label} has policy format {version}, and this release reads "
                f"{FORMAT_VERSION}: upgrade gfm-env"
            )
        self._check_shapes()
        warn_if_untrained(self._label, self.trained_for, conditions(self._task))

    def _open(self) -> None:
        import onnxruntime

        options = onnxruntime.SessionOptions()
        # One thread is the fastest for so small a model, and leaves no pool behind in a fork.
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.log_severity_level = 4
        try:
            self._session = onnxruntime.InferenceSession(
                self._model, options, providers=["CPUExecutionProvider"]
            )
        except Exception as error:  # ONNX Runtime's errors share no other base class.
            raise ValueError(f"{self._label} is not a usable ONNX model: {error}") from None

    def _check_shapes(self) -> None:
        inputs, size = self._session.get_inputs(), self._observation_size
        shapes = [tuple(node.shape) for node in inputs]
        if len(shapes) != 1 or len(shapes[0]) != 2 or shapes[0][1] != size:
            origin = self.metadata.get("gfm_env_id")
            raise ValueError(
                f"{self._label} takes input of shape {', '.join(map(str, shapes))}, but "
                f"{self._task.env_id} gives observations of shape (batch, {size})"
                + (f"; it was trained for {origin}" if origin else "")
            )
        self._input = inputs[0].name
        self._dtype = np.float64 if inputs[0].type == "tensor(double)" else np.float32
        self._one_at_a_time = isinstance(shapes[0][0], int)
        try:
            shape = self._act(np.zeros((1, size))).shape
        except Exception as error:
            raise ValueError(f"{self._label} fails on one observation: {error}") from None
        if shape != (1, 2):
            raise ValueError(
                f"{self._label} returns shape {shape} for one observation, but an action "
                "must have shape (1, 2)"
            )

    def _act(self, observations: np.ndarray) -> np.ndarray:
        batches = observations[:, None] if self._one_at_a_time else [observations]
        feeds = ({self._input: batch.astype(self._dtype)} for batch in batches)
        return np.concatenate([self._session.run(None, feed)[0] for feed in feeds])

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_session": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._open()


class ShippedPolicy(Policy):
    """The PPO policy that ships for the environment's task."""

    def __init__(self, env: Any) -> None:
        Agent.__init__(self, env)
        self._label = "'ppo'"
        name = f"{_SHIPPED[self._task.env_id]}.onnx"
        self._model = (files("gfm_agents") / "policies" / name).read_bytes()
        self._load()
