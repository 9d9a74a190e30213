"""A few unscored steps that show how an entrant's own code is to be fielded."""

import copy
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from gfm_env._envs import simulator_of
from gfm_experiments._entrants.entrant import Entrant
from gfm_experiments._entrants.lineup import Lineup, first_lineup
from gfm_experiments._entrants.memory import Copies, settle, with_copies

_STEPS = 40


def rehearse(
    entrant: Entrant, env: Any, start: Callable[[Lineup], Any], feed: Callable[[], Any]
) -> Lineup:
    """The lineup that works, with players who have not played yet.

    Objects and functions rehearse as copies. `start` begins an episode and returns its observation,
    and `feed` is called before each decision.
    """
    doubles = entrant if entrant.batched else with_copies(entrant)
    sources = [one.source for one in (doubles, *doubles.members)]
    is_open = simulator_of(env).converters > 1 or entrant.wrapper is not None
    is_open |= any(isinstance(one, Copies) and one.are_real for one in sources)
    if entrant.batched or entrant.is_builtin() or not is_open:
        return _quietly(first_lineup, entrant, env)

    seen: list[Any] = []

    def trial(lineup: Lineup) -> None:
        seen[:] = [copy.deepcopy(observation := start(lineup))]
        feed()
        lineup.step(action := lineup.act(observation))
        with suppress(Exception):  # The episode may end.
            for _ in range(_STEPS):
                seen.append(copy.deepcopy(lineup.step(action)))

    lineup = _quietly(first_lineup, doubles, env, trial)
    lineup.referee.is_scoring = False
    originals = [getattr(one.entrant.source, "original", None) for one in lineup.players.values()]
    settled: dict[int, Entrant] = {}
    for name, player in lineup.players.items():
        if isinstance(copies := player.entrant.source, Copies):
            if id(copies) not in settled:
                own = seen if name is None else [one[name] for one in seen if name in one]
                is_shared = sum(one is copies.original for one in originals) > 1
                settled[id(copies)] = settle(player, own, is_shared, feed)
            player.entrant = settled[id(copies)]
        _quietly(player.build)
    return lineup


def _quietly(build: Callable[..., Any], *arguments: Any) -> Any:
    """Without the warnings that were shown when the entrant was entered."""
    with warnings.catch_warnings(action="ignore"):
        return build(*arguments)
