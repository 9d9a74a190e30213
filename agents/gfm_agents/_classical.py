"""The paper's benchmarks, and the trivial policy."""

import numpy as np

from gfm_agents._agent import Agent, share
from gfm_env._engine.rules import GRID_VOLTAGE, MODE, POWER, THETA
from gfm_env._model import laws


class _Law(Agent):
    """A law that holds while the converter is saturated."""

    _constant = (0.0, 0.0)

    def _act(self, observations: np.ndarray) -> np.ndarray:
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

    def _law(self, observations: np.ndarray) -> np.ndarray:
        converter = self._task.converter
        theta, grid_voltage = observations[:, THETA], observations[:, GRID_VOLTAGE]
        reactance, _ = self._estimates(observations)
        saturated = laws.saturated_curve(converter.i_max, grid_voltage, converter.beta)
        normal = laws.normal_curve(converter.v_ref, grid_voltage, reactance)
        change = laws.power(theta, saturated) - laws.power(theta, normal)
        actions = np.zeros((len(observations), 2))
        actions[:, POWER] = share(change, self._task.limits.power)
        return actions


class LowestReference(_Law):
    """CL_0: the lowest power reference, and no jump."""

    _constant = (0.0, -1.0)


class FullEffort(_Law):
    """The largest jump and the lowest power reference."""

    _constant = (-1.0, -1.0)
