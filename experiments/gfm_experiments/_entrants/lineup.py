"""How an entrant takes the field: which policy acts for what, behind which wrappers.

A policy does not say whether it is for a whole network or for one converter, nor a wrapper for
which environment it is. So the ways are tried in turn.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from gfm_agents import Agent
from gfm_agents._policy.fitting import LearnedAgent
from gfm_agents._registry import AGENTS
from gfm_env._engine.actions import completed
from gfm_env._envs.wrappers import simulator_of
from gfm_experiments._entrants.entrant import Entrant, WrapperError
from gfm_experiments._entrants.predictors import predictor
from gfm_experiments._entrants.referee import Referee, Stage
from gfm_experiments._entrants.seats import Seats


class Player:
    """An entrant's agent for one environment."""

    def __init__(self, entrant: Entrant, env: Any) -> None:
        self.entrant, self.env = entrant, env
        self._width = (getattr(env.action_space, "shape", None) or (0,))[-1]
        self.build()

    def build(self) -> None:
        self.agent = self.entrant.build(self.env)
        self._predict, self._has_played = predictor(self.agent), False
        self.rewind()

    def rewind(self) -> None:
        """Tell the agent that an episode starts."""
        self._state, self._is_first = None, True

    def start(self) -> None:
        """Begin an episode, without a memory of the last."""
        if self._has_played and self.entrant.is_factory and not forgets(self.agent):
            with warnings.catch_warnings(action="ignore"):  # They were shown when it was entered.
                self.build()
        self._has_played = True
        self.rewind()

    def act(self, observation: Any, size: int = 1) -> Any:
        starts, self._is_first = np.full(size, self._is_first), False
        action, self._state = self._predict(observation, self._state, starts)
        if self._width == 3 and np.shape(action)[-1:] == (2,):  # Before any wrapper sees it.
            return completed(np.asarray(action), self._width)
        return action


class Lineup:
    """An entrant's players, and the environment that they see. Of that, only observations count.

    `players` has one for each converter by name, or under None one for all. `way` makes another
    like it.
    """

    way: Callable[[Entrant, Any, Referee], "Lineup"]

    def __init__(
        self,
        env: Any,
        players: Mapping[str | None, Player],
        referee: Referee,
        spaces: Sequence[gym.Space],
    ) -> None:
        self.env, self.players, self.referee, self._spaces = env, players, referee, spaces
        self._size = referee.view._simulator.size

    @property
    def agents(self) -> list[Any]:
        return [player.agent for player in self.players.values()]

    def reset(self, seed: int) -> Any:
        """Start the episode that is due. `seed` is for agents that sample from an action space."""
        referee = self.referee
        referee.is_scoring = referee.is_deciding = referee.is_privileged = False
        for player in self.players.values():
            player.start()
        referee.view.action_space.seed(seed)
        for number, space in enumerate(self._spaces):
            space.seed(seed + (number << 64))
        referee.is_scoring, referee.foul = True, ""
        return self.env.reset()[0]

    def act(self, observation: Any) -> Any:
        self.referee.is_deciding = True
        if None in self.players:
            action = self.players[None].act(observation, self._size)
        else:
            action = {name: self.players[name].act(own) for name, own in observation.items()}
        self.referee.is_deciding = False
        return action

    def step(self, action: Any) -> Any:
        observation = self.env.step(action)[0]
        if self.referee.foul:
            raise RuntimeError(self.referee.foul)
        return observation


class NoLineupError(ValueError):
    """The ways to field an entrant have failed, each for its own cause."""


def first_lineup(
    entrant: Entrant, env: Any, trial: Callable[[Lineup], None] = lambda _: None
) -> Lineup:
    """The first way to field an entrant in `env` that can be built, and passes the `trial`."""
    failures: dict[str, Exception] = {}
    for way, field in _ways(entrant, simulator_of(env).converters).items():
        try:
            lineup = field(entrant, env, Referee(env))
            lineup.way = field
            trial(lineup)
            return lineup
        except _NotThisWay:
            continue
        except Exception as error:
            failures[way] = error
    # That a wrapper is not for every kind of environment says nothing.
    telling = {way: one for way, one in failures.items() if not isinstance(one, WrapperError)}
    causes: dict[str, str] = {}
    for way, one in (telling or failures).items():
        causes.setdefault(f"{type(one).__name__}: {one}", way)
    first = next(iter((telling or failures).values()))
    if len(causes) == 1:
        raise first
    tried = "; ".join(f"{way}, {cause}" for cause, way in causes.items())
    raise NoLineupError(f"{entrant.label} fits in no way: {tried}") from first


def forgets(agent: Any) -> bool:
    """Whether an agent is known to keep nothing of one converter or episode for another."""
    is_ours = isinstance(agent, LearnedAgent) or type(agent) in AGENTS.values()
    return is_ours or (isinstance(agent, Agent) and agent.batched)


class _NotThisWay(Exception):
    pass


def _ways(entrant: Entrant, converters: int) -> dict[str, Callable[..., Lineup]]:
    is_team = entrant.is_team
    ways: dict[str, Callable[..., Lineup]] = {} if is_team else {"as one controller": _whole}
    has_rows = entrant.batched or entrant.is_builtin() or (entrant.path and not entrant.wrapper)
    if is_team or (converters > 1 and not has_rows):
        ways["converter by converter"] = partial(_seated, wrapped="each")
        if entrant.wrapper is not None:
            ways["behind PettingZoo wrappers"] = partial(_seated, wrapped="parallel")
            ways["behind wrappers of all converters"] = partial(_seated, wrapped="joined")
    return ways


def _whole(entrant: Entrant, env: Any, referee: Referee) -> Lineup:
    """One agent for the joined observation, or one that treats each converter's as a row."""
    if entrant.is_builtin() or isinstance(env, gym.vector.VectorEnv):
        player = Player(entrant, env if entrant.is_builtin() else referee.view)
        return Lineup(env, {None: player}, referee, [])
    player = Player(entrant, entrant.wrap(Stage(env, referee)))
    agent, has_rows = player.agent, simulator_of(env).converters > 1
    has_rows &= isinstance(agent, Agent) and not getattr(agent, "_is_central", False)
    if has_rows and (entrant.wrapper is not None or not forgets(agent)):
        raise _NotThisWay
    return Lineup(player.env, {None: player}, referee, [player.env.action_space])


def _seated(entrant: Entrant, env: gym.Env, referee: Referee, wrapped: str) -> Lineup:
    """An agent for each converter, or one over their dicts. `wrapped` places the wrappers."""
    from gfm_env._envs.parallel import GFMParallelEnv

    joined = Stage(env, referee)
    if wrapped == "joined":
        joined = entrant.wrap(joined)
        if joined.observation_space.shape != env.observation_space.shape:
            raise _NotThisWay  # Nothing tells which numbers are whose.
    parallel = GFMParallelEnv(joined)
    names = parallel.possible_agents
    parallel = entrant.wrap(parallel) if wrapped == "parallel" else parallel
    members = dict(zip(names, entrant.members, strict=False))

    def wrap(name: str, seat: gym.Env) -> gym.Env:
        seat = entrant.wrap(seat) if wrapped == "each" else seat
        return members[name].wrap(seat) if members else seat

    seats = Seats(parallel, referee, wrap)
    own = {name: seat.outer for name, seat in seats.seats.items()}
    players: dict[str | None, Player] = (
        {None: Player(entrant, parallel)}
        if entrant.takes_dicts
        else {name: Player(members.get(name, entrant), one) for name, one in own.items()}
    )
    return Lineup(seats, players, referee, [one.action_space for one in own.values()])
