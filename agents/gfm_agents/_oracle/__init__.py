"""The oracle: the best action sequence for the true plant and the environment's own reward."""

from gfm_agents._oracle.agent import Oracle, has_plans, why_no_oracle

__all__ = ["Oracle", "has_plans", "why_no_oracle"]
