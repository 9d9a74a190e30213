"""A trained policy as one self-contained ONNX file."""

import logging
import warnings
from pathlib import Path
from typing import Any

import onnx
import torch
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy

from gfm_experiments._system.files import replacing


class _Actor(torch.nn.Module):
    """A policy's deterministic action. Our action space is [-1, 1], so nothing is rescaled."""

    def __init__(self, policy: Any) -> None:
        super().__init__()
        layers: tuple[Any, ...]
        if isinstance(policy, ActorCriticPolicy):
            layers = (
                policy.pi_features_extractor,
                policy.mlp_extractor.policy_net,
                policy.action_net,
            )
        elif hasattr(actor := policy.actor, "latent_pi"):  # SAC
            layers = actor.features_extractor, actor.latent_pi, actor.mu, torch.nn.Tanh()
        else:
            layers = actor.features_extractor, actor.mu
        self.layers = torch.nn.Sequential(*layers)

    def forward(self, observation: torch.Tensor) -> torch.Tensor:
        return self.layers(observation).clamp(-1, 1)


def export_onnx(policy: BasePolicy, path: Path, metadata: dict[str, str]) -> None:
    """Write a policy as an ONNX model for batches of any size."""
    example = torch.zeros(2, *policy.observation_space.shape or ())
    log = logging.getLogger("torch.onnx")
    level = log.level
    log.setLevel(logging.ERROR)  # It lists the operators of packages that are not installed.
    try:
        with warnings.catch_warnings(action="ignore"):
            program = torch.onnx.export(
                _Actor(policy).eval(),
                (example,),
                input_names=["observation"],
                output_names=["action"],
                dynamic_shapes=({0: "batch"},),
                opset_version=18,
                verbose=False,
            )
    finally:
        log.setLevel(level)
    assert program is not None
    model = program.model_proto
    graph = model.graph
    for part in (
        graph,
        *graph.node,
        *graph.input,
        *graph.output,
        *graph.value_info,
        *graph.initializer,
    ):
        del part.metadata_props[:]  # Stack traces, with the paths of the source files.
    onnx.helper.set_model_props(model, metadata)
    with replacing(path) as draft:
        draft.write_bytes(model.SerializeToString())
