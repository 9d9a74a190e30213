"""Notices and progress bars on standard error. Bars show on a terminal only, and may be nested."""

import logging
import multiprocessing
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn


@cache
def _display() -> Progress:
    console = Console(stderr=True)
    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
        disable=not console.is_terminal or multiprocessing.parent_process() is not None,
    )


@contextmanager
def progress_bar(description: str, total: int, done: int = 0) -> Iterator[Callable[[int], None]]:
    """Show a bar, and yield the function that advances it."""
    display = _display()
    bar = display.add_task(description, total=total, completed=done)
    display.start()
    try:
        yield lambda amount: display.advance(bar, amount)
    finally:
        display.remove_task(bar)
        if not display.tasks and not display.disable:
            display.stop()


def say(message: str) -> None:
    """Tell the user what is going on, on standard error unless logging is set up otherwise."""
    logging.getLogger("gfm_experiments").warning(message)
