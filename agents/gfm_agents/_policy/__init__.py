"""Learned policies: ONNX files, what they were trained for, and how they fit an environment."""

from gfm_agents._policy.fitting import BRING_WRAPPERS, Fit, LearnedAgent, fits
from gfm_agents._policy.onnx_policy import Policy, ShippedPolicy, policy_files
from gfm_agents._policy.provenance import (
    UntrainedWarning,
    conditions,
    policy_metadata,
    warn_if_untrained,
)

__all__ = [
    "BRING_WRAPPERS",
    "Fit",
    "LearnedAgent",
    "Policy",
    "ShippedPolicy",
    "UntrainedWarning",
    "conditions",
    "fits",
    "policy_files",
    "policy_metadata",
    "warn_if_untrained",
]
