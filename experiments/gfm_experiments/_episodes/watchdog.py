"""A time limit on an agent's decisions.

In the main thread a timer's signal interrupts the agent, also in a sleep or a wait. Elsewhere, and
on Windows, the episode runs in a thread of its own, which is left behind if it hangs. Neither can
stop compiled code that holds on to the interpreter.
"""

import ctypes
import math
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

_LOOKS = 8  # in the time of one limit


class Hang(BaseException):
    """Not an `Exception`, so that the agent's own handlers let it through."""


class Watchdog:
    """Runs work that calls `feed` before each decision."""

    def __init__(self, limit: float) -> None:
        self.limit, self._fed = limit, 0.0

    def feed(self) -> float:
        """Returns the time now."""
        self._fed = now = time.perf_counter()
        return now

    def run(self, work: Callable[[], None]) -> None:
        """Do the work, or raise `Hang` once it has not fed for longer than the limit."""
        self.feed()
        if math.isinf(self.limit):
            work()
        elif hasattr(signal, "setitimer") and threading.current_thread() is threading.main_thread():
            self._run_with_timer(work)
        else:
            self._run_in_thread(work)

    def _look(self, *_: Any) -> None:
        if time.perf_counter() - self._fed > self.limit:
            raise Hang

    def _run_with_timer(self, work: Callable[[], None]) -> None:
        handler, started = signal.signal(signal.SIGALRM, self._look), time.perf_counter()
        left, repeat = signal.setitimer(signal.ITIMER_REAL, *[self.limit / _LOOKS] * 2)
        try:
            work()
        finally:  # The caller may have had a timer of its own.
            signal.setitimer(signal.ITIMER_REAL, 0)
            signal.signal(signal.SIGALRM, signal.SIG_DFL if handler is None else handler)
            if left:
                signal.setitimer(
                    signal.ITIMER_REAL, max(left - (time.perf_counter() - started), 1e-3), repeat
                )

    def _run_in_thread(self, work: Callable[[], None]) -> None:
        outcome: Future[None] = Future()

        def carry_out() -> None:
            try:
                work()
                outcome.set_result(None)
            except BaseException as error:
                outcome.set_exception(error)

        thread = threading.Thread(target=carry_out, daemon=True)
        thread.start()
        try:
            while thread.is_alive():
                self._look()
                thread.join(min(self.limit / _LOOKS, 1))
        finally:
            if thread.is_alive():  # This ends a busy loop, and a sleep when it is over.
                stop = ctypes.pythonapi.PyThreadState_SetAsyncExc
                stop(ctypes.c_ulong(thread.ident or 0), ctypes.py_object(Hang))
        outcome.result()
