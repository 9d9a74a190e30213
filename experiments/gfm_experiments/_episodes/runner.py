"""The one episode runner, and the record that every command works from."""

import inspect
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gfm_agents._agent import share
from gfm_env import Scenario
from gfm_env._engine.outcome import ANGLE_TOLERANCE, Outcome
from gfm_env._engine.simulator import Simulator, check_actions
from gfm_env._envs.wrappers import simulator_of
from gfm_env._model.parameters import STEP
from gfm_env._tasks.scenario import to_records
from gfm_experiments._entrants.entrant import Entrant

BATCH = 4096
"""How many episodes a batched agent plays at once."""

SCORES = (
    "recovered",
    "return",
    "peak_angle",
    "settling_time",
    "frequency_nadir",
    "effort",
    "steps",
    "fallbacks",
)


class AgentError(RuntimeError):
    """An agent raised, or returned something that is not an action."""


@dataclass(frozen=True)
class Episodes:
    """Episodes that ran side by side.

    Attributes
    ----------
    simulator : Simulator
        As the episodes left it: their task, scenarios and landmarks.
    history : Outcome
        With a middle axis of time, from the clearing on. A failed episode stays as it ended.
    decision_times : list of float
        What each `predict` in saturation took, in s. Empty for a batch.
    """

    simulator: Simulator
    history: Outcome
    decision_times: list[float]
    fallbacks: int

    def scores(self) -> dict[str, np.ndarray]:
        """Each of `SCORES`, with one value an episode."""
        get, task = self.history.get, self.simulator.task
        recovered = get("is_success")[-1]
        away = np.abs(get("theta") - self.simulator["theta_eq"]) >= ANGLE_TOLERANCE
        last_away = np.where(away, get("time") + STEP, 0.0).max(axis=0)
        limits = {"applied_jump": task.limits.jump, "applied_power": task.limits.power}
        effort = sum(share(np.abs(get(name)), limit) for name, limit in limits.items())
        return {
            "recovered": recovered,
            "return": get("reward").cumsum(axis=0)[-1],  # In the order in which a user would add.
            "peak_angle": self.simulator["peak"],
            "settling_time": np.where(recovered, last_away, np.nan),
            "frequency_nadir": task.converter.frequency * (1 + get("delta_omega").min(axis=0)),
            "effort": STEP * np.cumsum(effort, axis=0)[-1],
            "steps": self.simulator["steps"],
            "fallbacks": np.full(self.simulator.size, self.fallbacks),
        }


class Runner:
    """Plays episodes for one entrant. It keeps the agent from one call to the next."""

    def __init__(self, entrant: Entrant) -> None:
        self.entrant = entrant
        self._size = 0

    def run(self, scenarios: Sequence[Scenario]) -> Episodes:
        """Play one scenario or, if the entrant is batched, up to `BATCH` at once."""
        size = len(scenarios)
        if size != self._size:
            self._prepare(size)
        simulator, agent = simulator_of(self._env), self._agent
        self._env.action_space.seed(scenarios[0].seed)  # For agents that sample from it.
        outcomes = [simulator.reset(to_records(scenarios), [one.seed for one in scenarios])]
        fallbacks_before = getattr(agent, "fallbacks", 0)
        state, decision_times = None, []
        for step in range(simulator.episode_steps):
            observations = outcomes[-1].observations
            started = time.perf_counter()
            try:
                actions, state = self._predict(
                    observations[0] if size == 1 else observations, state, np.full(size, step == 0)
                )
                elapsed = time.perf_counter() - started
                outcome = simulator.step(check_actions(actions, (2,) if size == 1 else (size, 2)))
            except (Exception, SystemExit) as error:
                cause = f"{type(error).__name__}: {error}"
                raise AgentError(f"{self.entrant.name} failed in step {step}: {cause}") from error
            if size == 1 and outcomes[-1].get("saturated")[0]:
                decision_times.append(elapsed)
            outcomes.append(outcome)
            if outcome.get("terminated").all():
                break
        history = Outcome(*(np.stack(part, axis=1) for part in zip(*outcomes, strict=True)))
        fallbacks = getattr(agent, "fallbacks", 0) - fallbacks_before
        return Episodes(simulator.take(np.arange(size)), history, decision_times, fallbacks)

    def scores(self, scenarios: Sequence[Scenario]) -> dict[str, np.ndarray]:
        """`Episodes.scores` for any number of scenarios."""
        size = BATCH if self.entrant.batched else 1
        parts = [self.run(scenarios[k : k + size]).scores() for k in range(0, len(scenarios), size)]
        return {name: np.concatenate([part[name] for part in parts]) for name in SCORES}

    def _prepare(self, size: int) -> None:
        self._env = self.entrant.make_env(size)
        with warnings.catch_warnings(action="ignore"):  # They were shown when it was entered.
            self._agent = self.entrant.build(self._env)
        self._predict, self._size = _predictor(self._agent), size


def _predictor(agent: Any) -> Callable[[np.ndarray, Any, np.ndarray], tuple[Any, Any]]:
    """Call a `predict` or a function with those of Stable-Baselines3's keywords that it takes."""
    function = getattr(agent, "predict", agent)
    try:
        parameters = dict(inspect.signature(function).parameters)
    except ValueError:  # Some compiled functions have no signature.
        parameters = {}
    takes_any = any(one.kind is one.VAR_KEYWORD for one in parameters.values())
    taken = [
        name
        for name in ("state", "episode_start", "deterministic")
        if name in list(parameters)[1:] or (takes_any and function is not agent)
    ]

    def predict(observation: np.ndarray, state: Any, episode_start: np.ndarray) -> tuple[Any, Any]:
        offered = {"state": state, "episode_start": episode_start, "deterministic": True}
        result = function(observation, **{name: offered[name] for name in taken})
        has_state = isinstance(result, tuple) and len(result) == 2 and np.ndim(result[0]) > 0
        return result if has_state else (result, None)

    return predict
