"""The paper's benchmarks, and the trivial policy."""

import numpy as np

from gfm_agents._agent import Agent, share
from gfm_env._engine import GRID_VOLTAGE, MODE, POWER, THETA
from gfm_env._model import connection_of, limiters
from gfm_env._tasks import TASKS


class _Law(Agent):
    """A law that holds while the converter is saturated."""

    ride_through = "frequency_bound"
    _constant = (0.0, 0.0)

    def act(self, observations: np.ndarray) -> np.ndarray:
        return np.where(observations[:, MODE, None] < 0.5, self._law(observations), 0.0)

    def _law(self, observations: np.ndarray) -> np.ndarray:
        return np.array(self._constant)


class Original(_Law):
    """The converter with no measure for transient stability."""

    ride_through = "none"


class FrequencyBound(_Law):
    """Strategy B: the frequency bound, and no correction."""


class Compensation(_Law):
    """Strategy C: ΔP_ref = P_saturated − P_normal at the observed angle."""

    ride_through = "compensation"

    @classmethod
    def _ride_through_on(cls, env_id: str) -> str:
        """The plant compensates only for as long as no agent can."""
        return "none" if TASKS[env_id].covers_event else cls.ride_through

    def _law(self, observations: np.ndarray) -> np.ndarray:
        theta, grid_voltage = observations[:, THETA], observations[:, GRID_VOLTAGE]
        (reactance, _), whose = self.estimates(observations), self._whose(observations)
        actions = np.zeros((len(observations), 2))
        for unit, converter in enumerate(self._converters):
            own = whose == unit
            c = connection_of(converter, grid_voltage[own], reactance[own])
            change = limiters.saturated_power(theta[own], c) - limiters.normal_power(theta[own], c)
            actions[own, POWER] = share(change, self.limits.power)
        return actions


class LowestReference(_Law):
    """CL_0: the lowest power reference, and no jump."""

    _constant = (0.0, -1.0)


class FullEffort(_Law):
    """The largest jump and the lowest power reference."""

    _constant = (-1.0, -1.0)
