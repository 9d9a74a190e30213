"""Where pieces are played: here, on more of this machine's cores, or on a Dask cluster."""

import queue
import threading
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from uuid import uuid4

import joblib
import numpy as np
from joblib.externals.loky import ProcessPoolExecutor

from gfm_agents._registry import ORACLE, has_plans
from gfm_env._engine.simulators import new_simulator
from gfm_env._tasks.scenario import stream_of
from gfm_experiments._comparison.pieces import Done, Piece, play
from gfm_experiments._comparison.shipping import Parcel, pack, play_parcel, release
from gfm_experiments._entrants.entrant import Entrant
from gfm_experiments._episodes.runner import Runner
from gfm_experiments._inputs.config import task_of
from gfm_experiments._system.extras import require
from gfm_experiments._system.progress import say

# Rough seconds for an episode. They only decide how many processes are worth starting.
_SECONDS = {"mpc": 1.0, ORACLE: 0.25, "nmpc": 0.25, "mpc-fast": 0.02}
_ALONE, _IN_A_BATCH = 5e-3, 1e-4
_WORTH_A_PROCESS = 4.0


@dataclass(frozen=True)
class Resources:
    """The arguments of `compare` that change how it runs, and never a score."""

    jobs: int | None
    scheduler: str | None
    decision_timeout: float


def play_all(
    entrants: Sequence[Entrant], pieces: Sequence[Piece], resources: Resources
) -> Iterator[Done]:
    """Play the pieces, and yield each as soon as it is done."""
    run, timeout = uuid4().hex, resources.decision_timeout
    by_name = {one.label: one for one in entrants}
    if resources.scheduler is not None:
        parcels = {name: pack(entrant, run, timeout) for name, entrant in by_name.items()}
        yield from _on_dask(resources.scheduler, parcels, pieces)
        return
    cores, jobs = joblib.cpu_count(only_physical_cores=True), resources.jobs
    movable = [one for one in entrants if jobs is not None or one.is_known]
    seconds = {one.label: _seconds(one, pieces) for one in movable}
    if jobs is None:  # No more than there are cores, so that decisions are timed undisturbed.
        jobs = int(np.clip(sum(seconds.values()) // _WORTH_A_PROCESS + 1, 1, cores))
    helpers = min(joblib.cpu_count() if jobs == -1 else jobs, len(pieces)) - 1
    parcels = {one.label: pack(one, run, timeout) for one in movable if helpers > 0}
    shared = sorted(
        (one for one in pieces if one.label in parcels), key=lambda one: -seconds[one.label]
    )
    here = [one for one in pieces if one.label not in parcels]
    runners = {name: Runner(entrant, timeout) for name, entrant in by_name.items()}
    yield from _with_helpers(helpers if shared else 0, parcels, deque(shared), runners, here)


def _seconds(entrant: Entrant, pieces: Sequence[Piece]) -> float:
    own = [piece for piece in pieces if piece.label == entrant.label]
    if entrant.is_builtin(ORACLE) and own and all(_is_planned(entrant, own[k]) for k in (0, -1)):
        return _ALONE * sum(len(piece.scenarios) for piece in own)
    if entrant.is_builtin(*_SECONDS):
        return _SECONDS[entrant.source] * sum(len(piece.scenarios) for piece in own)
    return sum(
        len(one.scenarios) * (_IN_A_BATCH if entrant.batched and not one.detailed else _ALONE)
        for one in own
    )


def _is_planned(oracle: Entrant, piece: Piece) -> bool:
    one = new_simulator(task_of(oracle.env_id, oracle.config))
    one.reset(piece.scenarios[-1:], [stream_of(piece.scenarios[-1].seed)])
    return has_plans(one)


def _with_helpers(
    count: int,
    parcels: Mapping[str, Parcel],
    shared: deque[Piece],
    runners: Mapping[str, Runner],
    here: Sequence[Piece],
) -> Iterator[Done]:
    """Helpers take shared pieces from the slow end, and this process from the quick one."""
    arrivals: queue.SimpleQueue[Done | BaseException] = queue.SimpleQueue()
    pool, awaited = ProcessPoolExecutor(count) if count else None, len(shared)

    def feed(pool: Any) -> None:
        try:
            while piece := _take(shared.popleft):
                arrivals.put(pool.submit(play_parcel, parcels[piece.label], piece).result())
        except BaseException as error:
            arrivals.put(error)

    try:
        for _ in range(count):
            threading.Thread(target=feed, args=[pool], daemon=True).start()
        yield from (play(runners[piece.label], piece) for piece in here)
        for _ in range(awaited):
            piece = _take(shared.pop) if arrivals.empty() else None
            done = play(runners[piece.label], piece) if piece else arrivals.get()
            if isinstance(done, BaseException):
                raise done
            yield done
    finally:
        shared.clear()
        if pool:
            pool.shutdown(kill_workers=True)


def _take(pop: Any) -> Piece | None:
    with suppress(IndexError):
        return pop()
    return None


def _on_dask(
    address: str, parcels: Mapping[str, Parcel], pieces: Sequence[Piece]
) -> Iterator[Done]:
    require("dask", "running on a Dask cluster")
    import distributed

    def installed() -> str:  # It travels as code, so any release can run it.
        try:
            from gfm_experiments._comparison.shipping import release
        except ImportError:
            return "in an earlier release, or not at all"
        return release()

    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(f"no Dask scheduler answers at {address}: {error}") from None
    with client:
        releases = client.run(installed)
        for worker, own in releases.items():
            if own != release():
                raise RuntimeError(
                    f"the worker {worker} has gfm-env {own}, and this command {release()}"
                )
        if not releases:
            say(f"The Dask scheduler at {address} has no worker. Waiting for one; Ctrl-C stops.")
        futures = [
            client.submit(play_parcel, parcels[one.label], one, pure=False) for one in pieces
        ]
        for future in distributed.as_completed(futures, loop=client.loop):
            yield future.result()
