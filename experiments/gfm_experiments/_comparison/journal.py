"""The finished pieces of a comparison, kept so that a kill loses none of them."""

import json
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from gfm_experiments._comparison.pieces import Done


class Journal:
    """An SQLite table of pieces. Without a path it is a temporary file.

    It stays locked while open, which keeps a second command out of the same folder.
    """

    def __init__(self, path: Path | None) -> None:
        self._database = sqlite3.connect(path or "", timeout=0, isolation_level=None)
        try:
            self._database.executescript(
                """
                PRAGMA locking_mode = EXCLUSIVE;
                PRAGMA journal_mode = WAL;
                PRAGMA synchronous = NORMAL;
                BEGIN EXCLUSIVE;
                CREATE TABLE IF NOT EXISTS pieces
                    (agent, first, results, PRIMARY KEY (agent, first));
                COMMIT;
                """
            )
        except sqlite3.DatabaseError as error:
            self.close()
            raise OSError(f"cannot use {path}: {error}. Is another run writing there?") from None

    def add(self, done: Done) -> None:
        agent, first, results = done
        row = agent, first, json.dumps(results)
        self._database.execute("INSERT INTO pieces VALUES (?, ?, ?)", row)

    def finished(self) -> set[tuple[str, int]]:
        """The agent and first scenario of every piece so far."""
        return set(self._database.execute("SELECT agent, first FROM pieces"))

    def pieces(self, agent: str) -> Iterator[Done]:
        """One agent's pieces, in the order of the scenarios."""
        query = "SELECT first, results FROM pieces WHERE agent = ? ORDER BY first"
        for first, results in self._database.execute(query, [agent]):
            yield agent, first, json.loads(results)

    def close(self) -> None:
        self._database.close()
