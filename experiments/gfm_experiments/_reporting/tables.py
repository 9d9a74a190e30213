"""The leaderboard in words: one set of cells and notes for the terminal, Markdown and HTML."""

import io
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd
from rich import box
from rich.console import Console, Group
from rich.table import Table
from rich.text import Text

from gfm_experiments._comparison.results import Results
from gfm_experiments._reporting.leaderboard import reference_agent

_MISSING = "–"
_LISTED = 20
_ORACLE_ACCURACY = 1e-3
_ROOMY = 100  # The columns from which a terminal has room to pad the tables.


@dataclass(frozen=True)
class Column:
    """A column of the leaderboard: its heading, the field that sorts it, and its format."""

    heading: str
    field: str
    style: Callable[[Any], str] = str
    is_text: bool = False

    def cell(self, row: pd.Series) -> tuple[str, str]:
        """The value and, where there is one, its interval."""
        if pd.isna(row[self.field]):
            return "error" if self.field == "recovery_rate" else _MISSING, ""
        low, high = row.get(f"{self.field}_low"), row.get(f"{self.field}_high")
        has_interval = pd.notna(low) and low != high
        interval = f"[{self.style(low)}, {self.style(high)}]" if has_interval else ""
        return self.style(row[self.field]), interval


def _score(value: float) -> str:
    return f"{value:z.{3 if abs(value) < 10 else 2 if abs(value) < 100 else 0}f}"


def _percent(rate: float) -> str:
    """One failure among thousands must not round to 100."""
    return f"{100 * rate:.{4 if 0.9995 < rate < 1 - 1e-9 else 1}f}".rstrip("0").rstrip(".")


def _milliseconds(seconds: float) -> str:
    return f"{1000 * seconds:.{2 if seconds < 0.01 else 0}f}"


_AGENT = Column("agent", "agent", is_text=True)
SCORES = (
    Column("#", "rank"),
    _AGENT,
    Column("recovered (%)", "recovery_rate", _percent),
    Column("return", "return", _score),
    Column("regret", "regret", _score),
    Column("return − MPC's", "vs_mpc", _score),
)
DETAILS = (
    _AGENT,
    Column("ride-through", "ride_through", is_text=True),
    Column("peak θ (rad)", "peak_angle", "{:.3f}".format),
    Column("settling (s)", "settling_time", "{:.2f}".format),
    Column("nadir (Hz)", "frequency_nadir", "{:.2f}".format),
    Column("effort (s)", "effort", "{:.3f}".format),
    Column("median (ms)", "decision_time_median", _milliseconds),
    Column("worst (ms)", "decision_time_worst", _milliseconds),
    Column("fallbacks", "fallbacks"),
)


def shown(columns: tuple[Column, ...], results: Results) -> list[Column]:
    """The columns without those that need an oracle or an MPC which did not run."""
    board, optional = results.leaderboard, ("regret", "vs_mpc")
    return [one for one in columns if one.field not in optional or board[one.field].notna().any()]


def title(results: Results) -> str:
    run = results.run
    return f"{run['env_id']}, {run['suite']}: {run['scenarios']:,} scenarios"


def notes(results: Results) -> list[str]:
    """What a reader needs to know about the figures."""
    board, count = results.leaderboard, results.run["scenarios"]
    lines = [
        f"Recovery, return and regret are over all {count:,} scenarios, failures included; "
        "brackets hold 95 % intervals. Peak, settling, nadir and effort are means over each "
        "agent's recovered episodes. Median and worst are times per decision in saturation."
    ]
    if reference := reference_agent(results.episodes):
        lines.append(f"The difference to the MPC is paired by scenario, against {reference}.")
    if (lost := results.unrecoverable) is None:
        lines.append("The oracle did not run, so there is no regret.")
    elif lost:
        names = results.episodes.drop_duplicates("scenario").set_index("scenario")["name"]
        listed = ", ".join(names[number] or str(number) for number in lost[:_LISTED])
        more = f" and {len(lost) - _LISTED:,} more" if len(lost) > _LISTED else ""
        lines.append(f"Nobody can recover {len(lost):,} of the scenarios: {listed}{more}.")
    else:
        lines.append("Every scenario can be recovered.")
    ahead = results.episodes[results.episodes["regret"] < -_ORACLE_ACCURACY]
    lines += [
        f"{agent} (ride-through {ride_through}) beats the oracle in {len(own)} of the scenarios."
        for (agent, ride_through), own in ahead.groupby(["agent", "ride_through"])
    ]
    settings = pd.json_normalize(results.run["env_kwargs"]).to_dict("records")
    if any(settings):
        lines.append(f"Settings: {', '.join(f'{k} = {v}' for k, v in settings[0].items())}.")
    lines += [
        f"Not ranked, after errors in {row['errors']:,} of {count:,} episodes: {row['error']}"
        for _, row in board[board["errors"] > 0].iterrows()
    ]
    return lines


def new_table(heading: str | None = None) -> Table:
    """An empty table in the style of all commands."""
    return Table(
        title=Text(heading, style="bold") if heading else None,
        title_justify="left",
        box=box.SIMPLE_HEAD,
        show_edge=False,
        pad_edge=False,
        collapse_padding=True,
        padding=(0, 1, 0, 0),
    )


def for_terminal(results: Results, width: int) -> Group:
    """Both tables and the notes. In a narrow terminal, intervals go under their values."""
    tables: list[Table | Text] = []
    for columns, heading in ((shown(SCORES, results), title(results)), (list(DETAILS), None)):
        cells = [
            [column.cell(row) for column in columns] for _, row in results.leaderboard.iterrows()
        ]
        widths = [max(len(" ".join(cell)) for cell in one) + 2 for one in zip(*cells, strict=True)]
        gap = " " if sum(widths) + 6 <= width else "\n"
        table = new_table(heading)
        if width < _ROOMY:
            table.padding = 0
        for column in columns:
            label = column.heading.replace(" (", "\n(").replace("fallbacks", "fall-\nbacks")
            table.add_column(label, justify="left" if column.is_text else "right", overflow="fold")
        for row in cells:
            table.add_row(
                *(
                    Text.assemble(_printable(value), (span and gap + span, "dim"))
                    for value, span in row
                )
            )
        tables += [table, Text()]
    return Group(*tables, *(Text(_printable(line)) for line in notes(results)))


def plain_text(results: Results) -> str:
    console = Console(file=io.StringIO(), width=110, force_jupyter=False, color_system=None)
    with console.capture() as capture:
        console.print(for_terminal(results, console.width))
    return capture.get()


def markdown(results: Results) -> str:
    lines = [f"### {_escape(title(results))}"]
    for columns in (shown(SCORES, results), list(DETAILS)):
        rows = [[column.heading for column in columns]]
        rows.append([":--" if column.is_text else "--:" for column in columns])
        for _, row in results.leaderboard.iterrows():
            texts = (" ".join(column.cell(row)).strip() for column in columns)
            rows.append(
                [_escape(t) if c.is_text else t for c, t in zip(columns, texts, strict=True)]
            )
        lines += ["", *(f"| {' | '.join(row)} |" for row in rows)]
    return "\n".join([*lines, "", *(f"- {_escape(note)}" for note in notes(results)), ""])


def _printable(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)


def _escape(text: str) -> str:
    """A user's text as plain text in Markdown. An underscore within a word needs no escape."""
    text = _printable(text).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"[\\`*\[\]|~$@]|(?<![^\W_])_|_(?![^\W_])|:(?=//)", r"\\\g<0>", text)
