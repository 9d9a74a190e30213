"""The input layer of our policies, and their export to ONNX."""

import io
import warnings
from pathlib import Path

import gymnasium as gym
import onnx
import torch
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

from gfm_env._engine.rules import MODE, PENDING
from gfm_experiments._system.files import replacing


class Normalise(BaseFeaturesExtractor):
    """Centres and scales observations inside the network, so no normaliser can be left behind.

    Saved models refer to this class by its module and name.
    """

    centre: torch.Tensor
    scale: torch.Tensor
    next_due: torch.Tensor

    def __init__(
        self, observation_space: gym.spaces.Box, centre: list[float], scale: list[float]
    ) -> None:
        size = observation_space.shape[0]
        super().__init__(observation_space, size)
        self.register_buffer("centre", torch.tensor((centre + [0.0] * size)[:size]))
        self.register_buffer("scale", torch.tensor((scale + [1.0] * size)[:size]))
        self.register_buffer(
            "next_due", torch.tensor([k - PENDING in (0, 1) for k in range(size)]).float()
        )

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        # In normal mode the action that is due will be ignored. Training skips such steps with
        # zeros, so the policy must not see what else stands there later.
        relevant = 1 - self.next_due * observations[:, MODE : MODE + 1]
        return (observations - self.centre) / self.scale * relevant


class _Actor(torch.nn.Module):
    """A policy's deterministic action. Our action space is [-1, 1], so nothing is rescaled."""

    def __init__(self, policy: BasePolicy) -> None:
        super().__init__()
        self.policy = policy

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return self.policy._predict(observations, deterministic=True).clamp(-1, 1)


def export_onnx(policy: BasePolicy, path: Path, metadata: dict[str, str]) -> None:
    """Write a policy as an ONNX model for batches of any size."""
    buffer = io.BytesIO()
    example = torch.zeros(1, *policy.observation_space.shape or ())
    # The tracing exporter needs no further package, but warns of its age and of harmless checks.
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(
            _Actor(policy),
            (example,),
            buffer,  # type: ignore[arg-type]
            input_names=["observation"],
            output_names=["action"],
            dynamic_axes={"observation": {0: "batch"}, "action": {0: "batch"}},
            opset_version=17,
            dynamo=False,
        )
    model = onnx.load_from_string(buffer.getvalue())
    onnx.helper.set_model_props(model, metadata)
    with replacing(path) as draft:
        onnx.save(model, draft)
