"""The paper's benchmarks, and the trivial policy."""

from typing import Any

import numpy as np

from gfm_agents._agent import Agent, share
from gfm_env._engine.observations import GRID_VOLTAGE, MODE, THETA
from gfm_env._model import limiters
from gfm_env._model.parameters import connection_of
from gfm_env._tasks.registry import TASKS


class _Law(Agent):
    """A law that holds while the converter is saturated."""

    ride_through = "frequency_bound"
    _constant = (0.0, 0.0)

    def act(self, observations: np.ndarray) -> np.ndarray:
        is_saturated = observations[:, MODE] < 0.5
        return np.column_stack(
            [np.where(is_saturated, one, 0.0) for one in self._law(observations)]
        )

    def _law(self, observations: np.ndarray) -> tuple[Any, Any]:
        """The jump and the change of power, each one number or one a row."""
        return self._constant


class Original(_Law):
    """The converter with no measure at all."""

    ride_through = "none"


class FrequencyBound(_Law):
    """The paper's strategy B: a bound on the frequency, and no correction."""


class Compensation(_Law):
    """The paper's strategy C: the power reference makes up for what saturation takes."""

    ride_through = "compensation"

    @classmethod
    def _ride_through_on(cls, env_id: str) -> str:
        """The plant compensates only for as long as no agent can."""
        return "none" if TASKS[env_id].covers_event else cls.ride_through

    def _law(self, observations: np.ndarray) -> tuple[Any, Any]:
        theta, grid_voltage = observations[:, THETA], observations[:, GRID_VOLTAGE]
        (reactance, _), whose = self.estimates(observations), self._whose(observations)
        changes = np.zeros(len(observations))
        for unit, converter in enumerate(self._converters):
            own = whose == unit
            c = connection_of(converter, grid_voltage[own], reactance[own])
            angle = theta[own]
            changes[own] = limiters.saturated_power(angle, c) - limiters.normal_power(angle, c)
        return 0.0, share(changes, self.limits.power)


class LowestReference(_Law):
    """The paper's CL0: the frequency bound, and the lowest power reference in saturation."""

    _constant = (0.0, -1.0)


class FullEffort(_Law):
    """The frequency bound, the largest backward jump and the lowest power reference."""

    _constant = (-1.0, -1.0)
