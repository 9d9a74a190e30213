"""Scenario tables in CSV, as spreadsheets and people write them."""

import csv
import io
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gfm_env import Scenario
from gfm_env._engine.simulator import NoEquilibriumError
from gfm_env._model.checks import check_names
from gfm_env._tasks.scenario import QUANTITIES
from gfm_experiments._inputs.config import ConfigLike, load_config, normalise_name, task_of
from gfm_experiments._inputs.suites import FIRST_SEED, MAX_SCENARIOS, draw_scenarios
from gfm_experiments._inputs.text import read_text

FORMAT_VERSION = 1
MAX_BYTES = 100 * 10**6

_COLUMNS = ("name", *QUANTITIES, "format_version")
_DELIMITERS = (",", ";", "\t", "|")
_HEADER_WITHIN = 50  # lines
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_FILLED_LINE = re.compile(r"\w.*")
_SPELLINGS = str.maketrans({",": ".", "\u2212": "-"})


def load_scenarios(
    path: str | Path,
    env_id: str = "GFMPostFault-v0",
    config: ConfigLike = None,
    *,
    encoding: str | None = None,
) -> list[Scenario]:
    """Read one scenario a row, and check each against the task and its converter.

    The columns are ``name`` and the numeric fields of `gfm_env.Scenario`. A column that is left
    out is drawn from the task's distribution, with a seed that follows the row's position.

    Raises
    ------
    ValueError
        For anything ambiguous or wrong, with the file, the row and the cause.
    """
    task = task_of(env_id, load_config(config, env_id))
    text, guessed = read_text(Path(path), MAX_BYTES, encoding)
    scenarios: list[Scenario] = []
    rows = []
    try:
        for row, values in _records(text):
            try:
                scenarios.append(Scenario(**values, seed=FIRST_SEED + len(scenarios)))
            except ValueError as error:
                raise ValueError(f"row {row}: {error}") from None
            rows.append(row)
        if not scenarios:
            raise ValueError("there is a header, but no scenario under it")
        draw_scenarios(task, scenarios)
    except NoEquilibriumError as error:
        raise ValueError(f"{path}: row {rows[error.index]}: {error}") from None
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None

    if guessed and (odd := next((one.name for one in scenarios if not one.name.isascii()), None)):
        warnings.warn(
            f"{path} does not say its encoding, and was read as Windows-1252. If the name "
            f"{odd!r} looks wrong, give the encoding or save the file as UTF-8",
            stacklevel=2,
        )
    if drawn := [name for name in task.drawn if getattr(scenarios[0], name) is None]:
        warnings.warn(
            f"{path} has no column for {', '.join(drawn)}: drawn as {env_id} does", stacklevel=2
        )
    return scenarios


def _records(text: str) -> Iterator[tuple[int, dict[str, Any]]]:
    """The row number, as a spreadsheet shows it, and the values of every scenario."""
    skipped, delimiter = _find_header(text)
    if sum(1 for _ in _FILLED_LINE.finditer(text)) - skipped - 1 > MAX_SCENARIOS:
        raise ValueError(f"more than the limit of {MAX_SCENARIOS:,} rows")
    stream = io.StringIO(text)
    for _ in range(skipped):
        stream.readline()
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
    header = [_column(cell) for cell in next(reader)]
    named = [column for column in header if column]
    try:
        check_names("column", named, _COLUMNS)
        if twice := [column for column in named if named.count(column) > 1]:
            raise ValueError(f"the column {twice[0]!r} stands twice")
    except ValueError as error:
        raise ValueError(f"row {skipped + 1}: {error}") from None

    for row, cells in enumerate(reader, skipped + 2):
        cells = [cell.strip() for cell in cells]
        is_comment = bool(cells) and cells[0].startswith("# ") and not _has_number(cells)
        if any(cells) and not is_comment and [_column(cell) for cell in cells[:2]] != header[:2]:
            try:
                yield row, _values(header, cells, delimiter)
            except ValueError as error:
                raise ValueError(f"row {row}: {error}") from None


def _find_header(text: str) -> tuple[int, str]:
    """How many lines stand above the header, and the delimiter.

    The header is the line with the most known names before the first line of numbers.
    """
    candidates: list[tuple[int, int, int, str]] = []
    for index, line in enumerate(text.split("\n", _HEADER_WITHIN)[:_HEADER_WITHIN]):
        # A lone column has no delimiter to go by; then a comma can only be a decimal one.
        delimiters = [one for one in _DELIMITERS if one in line] or [";"]
        splits = [
            (next(csv.reader([line], delimiter=one, skipinitialspace=True), []), one)
            for one in delimiters
        ]
        if any(known for known, *_ in candidates) and any(_has_number(c) for c, _ in splits):
            break
        for cells, delimiter in splits:
            names = [_column(cell) for cell in cells if cell.strip()]
            if names and not _has_number(cells):
                known = sum(name in _COLUMNS for name in names)
                candidates.append((known, len(names), -index, delimiter))
    if not candidates:
        raise ValueError(f"no header found. It names columns out of: {', '.join(_COLUMNS)}")
    _, _, above, delimiter = max(candidates)
    return -above, delimiter


def _values(header: list[str], cells: list[str], delimiter: str) -> dict[str, Any]:
    cells = cells + [""] * (len(header) - len(cells))
    columns = header + [""] * (len(cells) - len(header))
    values: dict[str, Any] = {}
    for column, cell in zip(columns, cells, strict=True):
        if column == "name":
            values[column] = cell
        elif column:
            values[column] = _number(column, cell)
        elif cell:
            advice = " With decimal commas, separate columns by semicolons." * (delimiter == ",")
            raise ValueError(f"the value {cell!r} stands under no column name.{advice}")
    if (version := values.pop("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
        raise ValueError(f"format_version is {version:g}, and this release reads {FORMAT_VERSION}")
    return values


def _number(column: str, cell: str) -> float:
    """No quantity reaches a thousand, so a comma never groups digits: it is a decimal one."""
    if not cell:
        raise ValueError(f"{column} is empty")
    spelt = cell.translate(_SPELLINGS)
    if not _NUMBER.fullmatch(spelt):
        raise ValueError(f"{column} must be a plain number, without a unit, got {cell!r}")
    return float(spelt)


def _has_number(cells: list[str]) -> bool:
    return any(_NUMBER.fullmatch(cell.strip().translate(_SPELLINGS)) for cell in cells)


def _column(cell: str) -> str:
    return normalise_name(cell.lstrip("#\ufeff"))
