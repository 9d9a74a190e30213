"""Each converter as a Gymnasium environment with wrappers of its own, all in step."""

import threading
from collections.abc import Callable, Mapping
from queue import SimpleQueue
from typing import Any

import gymnasium as gym

from gfm_experiments._entrants.referee import Referee


class Seat(gym.Wrapper):
    """One converter of a PettingZoo environment.

    A wrapper's `step` cannot return before the other converters have acted, and may step several
    times. So it runs in a thread, which takes turns with the caller's.

    Attributes
    ----------
    outer : gym.Env
        The seat inside its wrappers.
    converter_number : int
        Its place among the converters, by which an `Agent` knows whose parameters to use.
    is_waiting : bool
        Whether its `action` waits for a step. Otherwise its `observation` waits for a decision.
    """

    def __init__(self, parallel: Any, name: str, referee: Referee) -> None:
        super().__init__(referee.view)
        self.observation_space = parallel.observation_space(name)
        self.action_space = parallel.action_space(name)
        self.outer: gym.Env = self
        self.converter_number = parallel.possible_agents.index(name)
        self.is_waiting = False
        self._parallel, self._name, self._referee = parallel, name, referee
        self._first: tuple[Any, dict[str, Any]] | None = None

    def reset(self, *, seed: Any = None, options: Any = None) -> Any:
        if self._first is not None:
            return self._first
        if self._referee.is_scoring:
            self._referee.refuse("reset")
        return tuple(part[self._name] for part in self._parallel.reset(seed=seed, options=options))

    def step(self, action: Any) -> Any:
        if self._referee.is_deciding or not self._referee.is_scoring or self._first is not None:
            self._referee.refuse("step")
        self.action, self.is_waiting, results = action, True, self._results
        self._turns.put(None)
        if (result := results.get()) is None:
            raise SystemExit  # The episode is over, and so is this thread.
        return result

    def start(self, observation: Any, info: dict[str, Any]) -> None:
        if self.is_waiting and self.outer is not self:
            self._results.put(None)
        self._turns: SimpleQueue[BaseException | None] = SimpleQueue()
        self._results: SimpleQueue[Any] = SimpleQueue()
        self.is_waiting, self._first = False, (observation, info)
        self.observation, self._first = self.outer.reset()[0], None

    def decide(self, action: Any) -> None:
        if self.outer is self:
            self.action, self.is_waiting = action, True
        else:
            threading.Thread(target=self._step_outer, args=[action], daemon=True).start()
            self._await_turn()

    def resume(self, result: tuple[Any, ...]) -> None:
        self.is_waiting, self.observation = False, result[0]
        if self.outer is not self:
            self._results.put(result)
            self._await_turn()

    def _step_outer(self, action: Any) -> None:
        turns = self._turns
        try:
            self.observation = self.outer.step(action)[0]
            turns.put(None)
        except BaseException as error:
            turns.put(error)

    def _await_turn(self) -> None:
        if error := self._turns.get():
            raise error


class Seats:
    """All converters. Its observations are those of the ones that have a decision to make."""

    def __init__(
        self, parallel: Any, referee: Referee, wrap: Callable[[str, gym.Env], gym.Env]
    ) -> None:
        self._parallel = parallel
        self.seats = {name: Seat(parallel, name, referee) for name in parallel.possible_agents}
        for name, seat in self.seats.items():
            seat.outer = wrap(name, seat)

    def reset(self) -> tuple[dict[str, Any]]:
        observations, infos = self._parallel.reset()
        for name, seat in self.seats.items():
            seat.start(observations[name], infos[name])
        return self._observe()

    def step(self, actions: Mapping[str, Any]) -> tuple[dict[str, Any]]:
        for name in self._observe()[0]:
            if not isinstance(actions, Mapping) or name not in actions:
                raise ValueError(f"there is no action for {name} in {actions!r}")
            self.seats[name].decide(actions[name])
        if all(seat.is_waiting for seat in self.seats.values()):
            results = self._parallel.step({name: one.action for name, one in self.seats.items()})
            for name, seat in self.seats.items():
                seat.resume(tuple(part[name] for part in results))
        return self._observe()

    def _observe(self) -> tuple[dict[str, Any]]:
        return ({name: one.observation for name, one in self.seats.items() if not one.is_waiting},)
