"""A comparison cut into pieces, and the ways to run them: here, on local cores, or on Dask.

The cuts depend on nothing but the agents and scenarios, so scores do not depend on how they ran.
"""

import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass
from typing import Any
from uuid import uuid4

import cloudpickle
import joblib
import numpy as np

from gfm_env import Scenario
from gfm_experiments._entrants.entrant import Entrant
from gfm_experiments._episodes.runner import BATCH, SCORES, AgentError, Runner
from gfm_experiments._system.extras import require

DETAILED = 200
"""The first scenarios run one by one: their decisions are timed, and their trajectories kept."""

_UNBATCHED_PIECE = 50


@dataclass(frozen=True)
class Piece:
    """One agent's episodes on the scenarios from number `first` on."""

    agent: str
    first: int
    scenarios: Sequence[Scenario]


Done = tuple[str, int, dict[str, Any]]
"""A piece's agent and first scenario, with its results: plain lists, one entry an episode."""


def cut(entrants: Sequence[Entrant], scenarios: Sequence[Scenario]) -> list[Piece]:
    """All the pieces of a comparison."""
    pieces = []
    for entrant in entrants:
        size = BATCH if entrant.batched else _UNBATCHED_PIECE
        starts = [*range(min(DETAILED, len(scenarios))), *range(DETAILED, len(scenarios), size)]
        for first, end in zip(starts, [*starts[1:], len(scenarios)], strict=True):
            pieces.append(Piece(entrant.name, first, scenarios[first:end]))
    return pieces


def run_pieces(
    entrants: Sequence[Entrant], pieces: Sequence[Piece], jobs: int, scheduler: str | None
) -> Iterator[Done]:
    """Run the pieces, and yield each as soon as it is done."""
    if scheduler is None and jobs == 1:
        runners = {entrant.name: Runner(entrant) for entrant in entrants}
        yield from (_run(runners[piece.agent], piece) for piece in pieces)
        return
    packed = {entrant.name: (uuid4().hex, _pack(entrant)) for entrant in entrants}
    if scheduler is None:
        parallel = joblib.Parallel(jobs, return_as="generator_unordered", batch_size=1)
        yield from parallel(joblib.delayed(_run_packed)(*packed[one.agent], one) for one in pieces)
        return
    require("dask", "running on a Dask cluster")
    import distributed

    try:
        client = distributed.Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(f"no Dask scheduler answers at {scheduler}: {error}") from None
    with client:
        futures = [
            client.submit(_run_packed, *packed[one.agent], one, pure=False) for one in pieces
        ]
        for future in distributed.as_completed(futures, loop=client.loop):
            yield future.result()


def _pack(entrant: Entrant) -> bytes:
    try:
        return bytes(cloudpickle.dumps(entrant))
    except Exception as error:
        raise ValueError(
            f"{entrant.name} cannot be sent to another process ({error}): "
            "give it as 'module:factory', or run with one job"
        ) from error


_worker = threading.local()  # A Dask worker runs pieces in several threads.


def _run_packed(token: str, packed: bytes, piece: Piece) -> Done:
    """Run a piece in a worker, which keeps its latest agent."""
    if getattr(_worker, "token", None) != token:
        _worker.runner, _worker.token = Runner(cloudpickle.loads(packed)), token
    if threading.current_thread() is not threading.main_thread():
        return _run(_worker.runner, piece)
    with redirect_stdout(sys.stderr):  # A local worker shares the standard output of the command.
        return _run(_worker.runner, piece)


def _run(runner: Runner, piece: Piece) -> Done:
    size = len(piece.scenarios) if runner.entrant.batched else 1
    results: dict[str, Any] = {}
    for start in range(0, len(piece.scenarios), size):
        part = _play(runner, piece.scenarios[start : start + size], piece.first < DETAILED)
        for column, values in part.items():
            results.setdefault(column, []).extend(values)
    return piece.agent, piece.first, results


def _play(runner: Runner, scenarios: Sequence[Scenario], detailed: bool) -> dict[str, list[Any]]:
    same: dict[str, Any] = {
        "decisions": 0,
        "decision_time_median": np.nan,
        "decision_time_worst": np.nan,
        "error": "",
    }
    try:
        episodes = runner.run(scenarios)
    except AgentError as error:
        same = dict.fromkeys(SCORES, np.nan) | same
        same |= {"recovered": False, "steps": 0, "fallbacks": 0, "error": str(error)}
        return {column: [value] * len(scenarios) for column, value in same.items()}
    if detailed and (times := episodes.decision_times):
        same["decisions"], same["decision_time_worst"] = len(times), max(times)
        same["decision_time_median"] = float(np.median(times))
    results = {name: values.tolist() for name, values in episodes.scores().items()}
    results |= {column: [value] * len(scenarios) for column, value in same.items()}
    if detailed:
        results["theta"] = episodes.history.get("theta")[:, 0].round(4).tolist()
        results["delta_omega"] = episodes.history.get("delta_omega")[:, 0].round(6).tolist()
    return results
