"""The one episode runner."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from gfm_agents._registry import ORACLE
from gfm_env import Scenario
from gfm_env._envs.wrappers import simulator_of
from gfm_env._model.checks import check_number
from gfm_experiments._defaults import DECISION_TIMEOUT
from gfm_experiments._entrants.entrant import Entrant
from gfm_experiments._entrants.lineup import Lineup
from gfm_experiments._entrants.memory import SharedMemoryError
from gfm_experiments._episodes.record import Episodes
from gfm_experiments._episodes.recorders import BatchRecorder, Recorder
from gfm_experiments._episodes.rehearsal import rehearse
from gfm_experiments._episodes.watchdog import Hang, Watchdog

_BATCH_VALUES = 2**15  # Of one step of a batch, which bounds the memory of its record.


class AgentError(RuntimeError):
    """An agent raised, hung, or returned something that is not an action."""


class Runner:
    """Plays episodes for one entrant. It keeps its lineup from one call to the next.

    Attributes
    ----------
    batch : int
        How many episodes `run` takes at once.
    """

    def __init__(self, entrant: Entrant, decision_timeout: float = DECISION_TIMEOUT) -> None:
        self.entrant, self._hang = entrant, ""
        self._watchdog = Watchdog(
            math.inf if entrant.is_builtin() else check_timeout(decision_timeout)
        )
        self._scenarios: Sequence[Scenario] = ()
        self._lineup: Lineup | None = None
        self._recorder: Any = None
        self.batch = batch_size(entrant)

    def run(self, scenarios: Sequence[Scenario]) -> Episodes:
        """Play up to `batch` scenarios, each to its verdict."""
        self._attempt(self._play, scenarios)
        return self._recorder.episodes

    def check(self, scenario: Scenario) -> None:
        """Raise now what would make `run` refuse the entrant. Its own errors are left for then."""
        with suppress(AgentError):
            self._attempt(self._field, [scenario])

    def scores(self, scenarios: Sequence[Scenario]) -> dict[str, np.ndarray]:
        """`Episodes.scores` for any number of scenarios."""
        starts = range(0, len(scenarios), self.batch)
        parts = [self.run(scenarios[k : k + self.batch]).scores() for k in starts]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _attempt(self, work: Callable[[], Any], scenarios: Sequence[Scenario]) -> None:
        name = self.entrant.label
        if self._hang:
            raise AgentError(self._hang)
        if len(scenarios) != len(self._scenarios):
            self._prepare(len(scenarios))
        self._scenarios, self._step, self._recorder.refusal = scenarios, 0, None
        try:
            self._watchdog.run(work)
        except Hang:
            self._hang = (
                f"{name} took more than {self._watchdog.limit:g} s for a decision, and was given "
                "up. If it is only slow, raise the decision timeout"
            )
            raise AgentError(self._hang) from None
        except SharedMemoryError:
            raise
        except (Exception, SystemExit) as error:
            if self._recorder.refusal:  # It never started, so the scenario is to blame.
                raise self._recorder.refusal from None
            cause = f"{type(error).__name__}: {error}"
            raise AgentError(f"{name} failed in step {self._step}: {cause}") from error

    def _play(self) -> None:
        lineup = self._field()
        observation = self._start(lineup)
        episodes, before = self._recorder.episodes, _counts(lineup)
        simulator = episodes.simulator
        while episodes.is_open:
            timed = simulator.size == 1 and episodes.is_scoring and simulator.has_authority()
            started = self._watchdog.feed()
            action = lineup.act(observation)
            if timed:
                episodes.decision_times.append(time.perf_counter() - started)
            observation = lineup.step(action)
            self._step += 1
        episodes.conduct = {name: now - before[name] for name, now in _counts(lineup).items()}
        is_privileged = lineup.referee.is_privileged or self.entrant.is_builtin(ORACLE)
        episodes.conduct["privileged"] = is_privileged

    def _field(self) -> Lineup:
        if self._lineup is None:
            self._lineup = rehearse(self.entrant, self._recorder, self._start, self._watchdog.feed)
        return self._lineup

    def _start(self, lineup: Lineup) -> Any:
        self._recorder.due = self._scenarios
        return lineup.reset(self._scenarios[0].seed)

    def _prepare(self, size: int) -> None:
        with warnings.catch_warnings(action="ignore"):  # They were shown when it was entered.
            env = self.entrant.make_env(size)
        self._recorder, self._lineup = (Recorder if size == 1 else BatchRecorder)(env), None


def _counts(lineup: Lineup) -> dict[str, Any]:
    """What the agents have counted so far, as the MPC does."""
    names, agents = ("fallbacks", "timeouts"), lineup.agents
    return {name: sum(getattr(agent, name, 0) for agent in agents) for name in names}


def check_timeout(seconds: float) -> float:
    """Infinity is no limit."""
    if seconds == math.inf:
        return seconds
    return check_number("decision_timeout", seconds, 1e-3, 1e7, hint="in s")


def batch_size(entrant: Entrant) -> int:
    """How many episodes an entrant plays at once."""
    if not entrant.batched:
        return 1
    with warnings.catch_warnings(action="ignore"):
        values = simulator_of(entrant.make_env()).new_outcome().values
    return max(_BATCH_VALUES // len(values), 1)
