"""A comparison for the terminal and as Markdown."""

import io
import re
from collections.abc import Container

from rich import box
from rich.console import Console, Group
from rich.table import Table
from rich.text import Text

from gfm_experiments._episodes.verdicts import RECOVERED
from gfm_experiments._reporting import tables
from gfm_experiments._reporting.leaderboard import Standings
from gfm_experiments._system.terminal import new_table, printable

_ROOMY = 100  # The columns from which a terminal has room to pad the tables.
_MOST_VERDICTS = 60
_LIMIT_WIDTH, _MARGIN_WIDTH = 50, 16
_SHORT = {
    "recovered": "ok",
    "lost synchronism": "lost",
    "lost before control": "early",
    "stuck in saturation": "stuck",
    "oscillating": "swings",
    "undecided": "open",
    "no equilibrium": "no eq.",
}


def for_terminal(results: Standings, width: int) -> Group:
    """The tables and the notes. In a narrow terminal, intervals go under their values."""
    parts: list[Table | Text] = [Text(printable(tables.title(results)), "bold")]
    if results.run["chosen_by_hand"]:
        parts += [*_verdicts(results, width), *_margins(results, width)]
    for columns, rows in tables.board_tables(results):
        parts += [_board(columns, rows, width), Text()]
    return Group(*parts, *(Text(printable(line)) for line in tables.notes(results)))


def _board(columns: list[tables.Column], rows: list[list[tables.Cell]], width: int) -> Table:
    by_column = zip(*rows, strict=True)
    needed = sum(max(len(one.value + one.interval) for one in cells) + 3 for cells in by_column)
    gap = " " if needed + 6 <= width else "\n"
    labels = [re.sub(r" (\(|less|both)", r"\n\1", one.heading) for one in columns]
    labels = [label.replace("fallbacks", "fall-\nbacks") for label in labels]
    numeric = {label for label, one in zip(labels, columns, strict=True) if not one.is_text}
    table = new_table(labels, numeric, tight=width < _ROOMY)
    for row in rows:
        parts = ((printable(value), (span and gap + span, "dim")) for value, span, _ in row)
        table.add_row(*(Text.assemble(*one) for one in parts))
    return table


def _verdicts(results: Standings, width: int) -> list[Table | Text]:
    """Scenario against agent. Where the verdicts do not fit, one word stands for each."""
    verdicts, names, note = tables.verdict_rows(results, _MOST_VERDICTS)
    columns = zip(verdicts.columns, verdicts.to_numpy().T, strict=True)
    needed = sum(max(map(len, [agent, *column])) + 2 for agent, column in columns)
    words = {} if needed + max(map(len, ["scenario", *names])) <= width else _SHORT
    headings = map(printable, ("scenario", *verdicts.columns))
    hyphen = "-\n" if words else "-"
    table = new_table((one.replace("-", hyphen) for one in headings), tight=width < _ROOMY)
    for name, row in zip(names, verdicts.to_numpy(), strict=True):
        cells = (
            Text(words.get(one) or one, "green" if one == RECOVERED else "bold red") for one in row
        )
        table.add_row(Text(printable(name)), *cells)
    legend = "; ".join(
        f"{word}: {one}" for one, word in words.items() if one in verdicts.to_numpy()
    )
    return [table, *(Text(line, "dim") for line in (legend, note) if line), Text()]


def _margins(results: Standings, width: int) -> list[Table | Text]:
    """Limit against agent, in as many tables as the width needs. A test has a line of its own."""
    headings, rows = tables.margin_table(results)
    widest = max(_MARGIN_WIDTH, *(len(one) + 2 for one in headings))
    fitting = max((width - _LIMIT_WIDTH) // widest, 1)
    parts: list[Table | Text] = []
    for first in range(3, len(headings) if rows else 0, fitting):
        agents = slice(first, first + fitting)
        table = new_table(map(printable, ("test and figure", "limit", *headings[agents])))
        for row in rows:
            if row[0]:
                table.add_row(Text(printable(row[0]), "bold"))
            cells = (Text(cell, "bold red" * cell.endswith("!")) for cell in row[agents])
            table.add_row(f"  {row[1]}", row[2], *cells)
        parts += [table, Text()]
    return parts


def plain_text(results: Standings) -> str:
    """For `print`. What is ours in it is ASCII, so that any stream can take it."""
    console = Console(file=io.StringIO(), width=120, force_jupyter=False, color_system=None)
    with console.capture() as capture:
        console.print(for_terminal(results, console.width))
    return capture.get().replace(box.SIMPLE_HEAD.head_row_horizontal, "-")


def markdown(results: Standings) -> str:
    lines, notes = [f"### {_escape(tables.title(results))}"], tables.notes(results)
    if results.run["chosen_by_hand"]:
        verdicts, names, note = tables.verdict_rows(results, _MOST_VERDICTS)
        rows = [[_escape(name), *row] for name, row in zip(names, verdicts.to_numpy(), strict=True)]
        lines += _table(["scenario", *verdicts.columns], rows)
        notes = [note] * bool(note) + notes
    headings, rows = tables.margin_table(results)
    if rows:
        lines += _table(headings, [[_escape(row[0]), *row[1:]] for row in rows])
    for columns, cells in tables.board_tables(results):
        styles = [_escape if one.is_text else str for one in columns]
        rows = [[style(str(one)) for style, one in zip(styles, row, strict=True)] for row in cells]
        numeric = {one.heading for one in columns if not one.is_text}
        lines += _table([one.heading for one in columns], rows, numeric)
    return "\n".join([*lines, "", *(f"- {_escape(note)}" for note in notes), ""])


def _table(headings: list[str], rows: list[list[str]], right: Container[str] = ()) -> list[str]:
    rule = ["--:" if one in right else ":--" for one in headings]
    return ["", *(f"| {' | '.join(row)} |" for row in (map(_escape, headings), rule, *rows))]


def _escape(text: str) -> str:
    """A user's text as plain text in Markdown. An underscore within a word needs no escape."""
    text = re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)
    text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"[\\`*\[\]|~$@]|(?<![^\W_])_|_(?![^\W_])|:(?=//)", r"\\\g<0>", text)
