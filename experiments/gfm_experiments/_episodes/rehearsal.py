"""A few unscored steps that show how an entrant's own code is to be fielded."""

import copy
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from gfm_env._envs.wrappers import simulator_of
from gfm_experiments._entrants.entrant import Entrant
from gfm_experiments._entrants.lineup import Lineup, first_lineup
from gfm_experiments._entrants.memory import Copies, needs_copies, separate
from gfm_experiments._entrants.referee import Referee

_STEPS = 40


def rehearse(
    entrant: Entrant, env: Any, start: Callable[[Lineup], Any], feed: Callable[[], Any]
) -> Lineup:
    """The lineup that works, with players and wrappers that have not played yet.

    Objects and functions rehearse as copies. `start` begins an episode and returns its observation,
    and `feed` is called before each decision.
    """
    if entrant.batched or entrant.is_builtin():
        return _quietly(first_lineup, entrant, env)
    seen: list[Any] = []

    def trial(lineup: Lineup) -> None:
        for player in lineup.players.values():
            separate(player)
        sources = (player.entrant.source for player in lineup.players.values())
        has_copies = any(isinstance(one, Copies) and one.are_real for one in sources)
        has_choice = simulator_of(env).converters > 1 or bool(entrant.wrapper and entrant.is_team)
        if has_copies or has_choice:
            seen[:] = [copy.deepcopy(observation := start(lineup))]
            feed()
            lineup.step(action := lineup.act(observation))
            with suppress(Exception):  # The episode may end.
                for _ in range(_STEPS):
                    seen.append(copy.deepcopy(lineup.step(action)))

    lineup = _quietly(first_lineup, entrant, env, trial)
    lineup.referee.is_scoring = False
    players, given = lineup.players, entrant.members or [entrant] * len(lineup.players)
    owners = [getattr(one.entrant.source, "original", one.entrant) for one in players.values()]
    cast = []
    for (name, player), own, owner in zip(players.items(), given, owners, strict=True):
        observations = seen if name is None else [one[name] for one in seen if name in one]
        is_shared = sum(one is owner for one in owners) > 1
        cast.append(player.entrant if needs_copies(player, observations, is_shared, feed) else own)
        if not entrant.members:  # The others are the same.
            break
    settled = replace(entrant, members=tuple(cast)) if entrant.members else cast[0]
    return _quietly(lineup.way, settled, env, Referee(env))


def _quietly(build: Callable[..., Any], *arguments: Any) -> Any:
    """Without the warnings that were shown when the entrant was entered."""
    with warnings.catch_warnings(action="ignore"):
        return build(*arguments)
