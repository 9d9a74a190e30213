"""The finished pieces of a comparison, kept so that a kill loses none of them."""

import json
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gfm_experiments._comparison.pieces import Done


class Journal:
    """An SQLite table of pieces. Without a path it is a temporary file."""

    def __init__(self, path: Path | None) -> None:
        self._place = path or f"a temporary file in {tempfile.gettempdir()}"
        with self._naming_errors():
            self._database = sqlite3.connect(path or "", isolation_level=None)
            self._database.executescript(
                """
                PRAGMA locking_mode = EXCLUSIVE;
                PRAGMA journal_mode = WAL;
                PRAGMA synchronous = NORMAL;
                CREATE TABLE IF NOT EXISTS done (piece);
                """
            )

    def add(self, done: Done) -> None:
        with self._naming_errors():
            self._database.execute("INSERT INTO done VALUES (?)", [json.dumps(done)])

    def pieces(self) -> Iterator[Done]:
        """All, in the order in which they were added."""
        with self._naming_errors():
            for (piece,) in self._database.execute("SELECT piece FROM done ORDER BY rowid"):
                yield json.loads(piece)

    def close(self) -> None:
        self._database.close()

    @contextmanager
    def _naming_errors(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise OSError(
                f"cannot use {self._place}: {error}. If the disk is full, make room: the same "
                "command then goes on"
            ) from None
