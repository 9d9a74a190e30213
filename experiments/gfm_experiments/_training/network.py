"""The input layers of our policies. Saved models refer to them by this module and their names."""

from typing import Any

import gymnasium as gym
import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

from gfm_env._engine import (
    ACTIVE_POWER,
    DISTURBED_VOLTAGE,
    GRID_VOLTAGE,
    MODE,
    P_REF,
    PENDING,
    REACTANCE,
    REACTIVE_POWER,
    SPEED,
    TERMINAL_VOLTAGE,
    THETA,
)


class Normalise(BaseFeaturesExtractor):
    """Centres and scales observations inside the network, so no normaliser can be left behind."""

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


class TerminalFeatures(BaseFeaturesExtractor):
    """For the tasks of whole events: the observation, scaled, and the errors that `pd` acts on.

    In training, `truths` numbers follow the observation. They are zero for all but a critic.
    """

    sees_truth = False

    def __init__(self, observation_space: gym.spaces.Box, size: int, truths: int) -> None:
        super().__init__(observation_space, size + 5 + truths)
        self._size, self._truths = size, truths

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        seen = observations[:, : self._size].unsqueeze(2).unbind(1)
        theta, speed, voltage = seen[THETA], seen[SPEED], seen[GRID_VOLTAGE]
        error = theta - (seen[P_REF] * seen[REACTANCE]).clamp(-0.99, 0.99).asin()
        # Without authority the action that is due will be ignored, as in `Normalise`.
        counts = ((seen[MODE] < 0.5) | (seen[TERMINAL_VOLTAGE] < DISTURBED_VOLTAGE)).float()
        pending = [
            counts * one if k < 2 else one for k, one in enumerate(seen[PENDING:TERMINAL_VOLTAGE])
        ]
        features = (
            *(theta, speed / 3, seen[MODE], 3 * (voltage - 0.7), 3 * (seen[REACTANCE] - 0.6)),
            *(1.5 * seen[P_REF], *pending, 3 * (seen[TERMINAL_VOLTAGE] - 0.8)),
            *(1.5 * seen[ACTIVE_POWER], 2 * seen[REACTIVE_POWER]),
            *(2 * error * voltage, (6 * error * voltage * voltage).tanh(), speed.tanh(), counts),
            2 * (seen[ACTIVE_POWER] - seen[P_REF]),
        )
        if self.sees_truth:
            return torch.cat((*features, observations[:, self._size :]), dim=1)
        return torch.nn.functional.pad(torch.cat(features, dim=1), (0, self._truths))


class InformedCriticPolicy(ActorCriticPolicy):
    """A critic that saw only estimates would reward the actor for making them look good."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        kwargs["share_features_extractor"] = False
        super().__init__(*args, **kwargs)
        self.vf_features_extractor.sees_truth = True  # type: ignore[assignment]
