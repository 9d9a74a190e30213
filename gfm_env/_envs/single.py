"""The Gymnasium environment."""

from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from gfm_env._engine.outcome import VALUES, Outcome
from gfm_env._engine.simulator import UNPINNED, Simulator, check_actions, make_spaces
from gfm_env._model.checks import check_integer, check_names
from gfm_env._model.parameters import Converter, Grid, Limits
from gfm_env._plants.blocks import ZONES
from gfm_env._tasks.scenario import MAX_SEED, Scenario, from_options, from_record, to_records
from gfm_env._tasks.task import make_task

if TYPE_CHECKING:
    from gfm_env._envs.rendering import PhasePlane


class GFMEnv(gym.Env[np.ndarray, np.ndarray]):
    """A current-limited grid-forming converter, from the instant a grid fault clears.

    Build it with ``gym.make("GFMPostFault-v0", ...)``. A step lasts 20 ms.

    **Observation** (float32): θ in rad, dθ/dt in rad/s, mode (1 normal, 0 saturated) and the grid
    voltage in p.u. ``GFMPostFaultVaried-v0`` appends the estimated reactance, P_0 and the pending
    action.

    **Action**, in [-1, 1]²: a phase jump of ``limits.jump * min(a[0], 0)`` at once, and a change of
    the power reference by ``limits.power * a[1]`` for the step. It is ignored if the step starts in
    normal mode.

    **Reward**: −(θ − θ_eq)² less a penalty for the zone in which the step ends, or −1000 for the
    step in which θ passes θ_ZC or −π/2. That terminates the episode; otherwise it is truncated
    after 100 steps, and ``info["is_success"]`` says whether the converter has recovered.

    **Start**: `reset` simulates a fault. Its options are the fields of `Scenario`; whatever they do
    not pin is drawn.

    Parameters
    ----------
    converter, grid, limits, reward : Converter, Grid, Limits, Reward or dict
        A dict overrides only the fields that it names.
    ride_through : {"frequency_bound", "none", "compensation"}
        What the converter's own power loop does.
    action_delay : int
        Steps until an action takes effect.
    observation_noise : float
        Standard deviation of the Gaussian noise on θ, dθ/dt and the grid voltage, in their units.
    impedance_error : float
        Relative error of the reactance that agents are told.
    forced_saturation : bool
        Detailed plant only: hold the limiter on beyond the saturation threshold. On by default.
    time_step : float
        Detailed plant only: the longest integration step, in s. At most 1e-4, the default.
    render_mode : {None, "rgb_array", "human"}
        The picture is the phase plane, with the zones and the trajectory.

    Examples
    --------
    >>> env = gym.make("GFMPostFault-v0")
    >>> fault = {"fault_duration": 0.45, "fault_voltage": 0.05, "post_fault_voltage": 1.0}
    >>> observation, info = env.reset(options=fault)
    >>> round(info["theta"], 3), info["zone"]
    (1.487, 'light_yellow')
    """

    metadata = {"render_modes": ["human", "rgb_array"], "render_fps": 50}  # noqa: RUF012

    def __init__(
        self, env_id: str = "GFMPostFault-v0", render_mode: str | None = None, **overrides: Any
    ) -> None:
        if render_mode is not None:
            check_names("render_mode", [render_mode], ["human", "rgb_array"])
        self.render_mode = render_mode
        task = make_task(env_id, **overrides)
        self.observation_space, self.action_space = make_spaces(task)
        self._simulator = Simulator(task, 1)
        self._seeded_by: np.random.Generator | None = None
        self._path: list[tuple[float, float]] = []
        self._picture: PhasePlane | None = None

    @property
    def converter(self) -> Converter:
        """The converter's parameters. A scenario may have its own `p_ref`."""
        return self._simulator.task.converter

    @property
    def grid(self) -> Grid:
        """The grid's parameters. A scenario may have its own `reactance`."""
        return self._simulator.task.grid

    @property
    def limits(self) -> Limits:
        """The limits of the corrections and of the frequency."""
        return self._simulator.task.limits

    @property
    def ride_through(self) -> str:
        """What the converter's own power loop does."""
        return self._simulator.task.ride_through

    @property
    def action_delay(self) -> int:
        """Steps until an action takes effect."""
        return self._simulator.task.action_delay

    @property
    def scenario(self) -> Scenario:
        """The conditions of the current episode, with everything that was drawn."""
        if not self._simulator.started:
            raise gym.error.ResetNeeded("there is no scenario before the first reset()")
        return from_record(self._simulator.scenarios[0])

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Simulate a fault, and return the observation at its clearing."""
        pins = to_records([from_options(options)]) if options else UNPINNED
        seeds = None
        if seed is not None:
            seeds = [seed := check_integer("seed", seed, 0, MAX_SEED)]
        elif self.np_random is not self._seeded_by:  # Never seeded, or given another generator.
            seeds = [int(self.np_random.integers(2**63))]
        outcome = self._simulator.reset(pins, seeds)
        super().reset(seed=seed)
        self._seeded_by = self.np_random
        self._path = []
        observation, _, _, _, info = self._unpack(outcome)
        return observation, info

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """Apply an action for 20 ms."""
        return self._unpack(self._simulator.step(check_actions(action, (2,))))

    def render(self) -> Any:
        """Draw the phase plane: into a window, or as an RGB array."""
        if self.render_mode is None:
            gym.logger.warn("render() draws nothing unless gym.make was given a render_mode")
            return None
        if not self._path:
            raise gym.error.ResetNeeded("call reset() before render()")
        if self._picture is None:
            from gfm_env._envs.rendering import PhasePlane

            self._picture = PhasePlane(window=self.render_mode == "human")
        return self._picture.draw(self._simulator, self._path)

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._picture is not None:
            self._picture.close()
            self._picture = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_picture": None}

    def _unpack(self, outcome: Outcome) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        info = dict(zip(VALUES, outcome.values.ravel().tolist(), strict=True))
        zone, _, _, terminated, truncated, is_success = outcome.flags.tobytes()
        reward, info["zone"] = info.pop("reward"), ZONES[zone]
        if terminated or truncated:
            info["is_success"] = bool(is_success)
        if self.render_mode is not None:
            self._path.append((info["theta"], info["delta_omega"]))
            if self.render_mode == "human":
                self.render()
        return outcome.observations[0], reward, bool(terminated), bool(truncated), info
