"""A CSV file or a workbook as rows of text, numbered as a spreadsheet shows them."""

import csv
import io
import itertools
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gfm_env._model import WORKBOOK_MARKS, check_names, decode, read_bytes

MAX_BYTES = 100 * 10**6
HEADER_WITHIN = 50  # rows

_MAX_UNPACKED = 10**9
_DELIMITERS = (",", ";", "\t", "|")
_FILLED_LINE = re.compile(r"\w.*")

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Sheet:
    """Rows, which can be read once. `delimiter` is empty for a workbook."""

    rows: Iterator[Row]
    filled_rows: int
    delimiter: str = ""
    guessed_encoding: bool = False


def read_sheet(
    path: Path,
    merit: Callable[[list[str]], int],
    encoding: str | None = None,
    sheet: str | None = None,
) -> Sheet:
    """`merit` says how much a row looks like the header. It picks the delimiter, or the sheet."""
    data = read_bytes(path, MAX_BYTES)
    try:
        if data.startswith(WORKBOOK_MARKS):
            return _workbook(data, merit, sheet)
        if sheet is not None:
            raise ValueError(f"this is text, so it has no sheet {sheet!r}")
        text, guessed = decode(data, encoding)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None

    head = text.split("\n", HEADER_WITHIN)[:HEADER_WITHIN]

    def rank(delimiter: str) -> tuple[int, int]:
        splits = (_split(line[:10_000], delimiter) for line in head)
        return max((merit(cells), len(cells) if merit(cells) else 0) for cells in splits)

    # A lone column has no delimiter to go by; then a comma can only be a decimal one.
    delimiter = max((";", *_DELIMITERS), key=rank)
    filled = sum(1 for _ in _FILLED_LINE.finditer(text))
    return Sheet(_text_rows(text, delimiter), filled, delimiter, guessed)


def _split(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def _text_rows(text: str, delimiter: str) -> Iterator[Row]:
    reader, row = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True), 0
    swallowed = re.compile(rf"\d *{re.escape(delimiter)} *[-+.\d]|{re.escape(delimiter)}[\d.]+ *\n")
    try:
        for row, cells in enumerate(reader, 1):
            if any("\n" in cell and swallowed.search(cell) for cell in cells):
                raise ValueError(
                    f"row {row}: a quotation mark is opened, and not closed in that row"
                )
            yield row, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise ValueError(f"row {row + 1}: {error}. Is a quotation mark left open?") from None


def _workbook(data: bytes, merit: Callable[[list[str]], int], name: str | None) -> Sheet:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if zipfile.is_zipfile(io.BytesIO(data)):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                if sum(part.file_size for part in archive.infolist()) > _MAX_UNPACKED:
                    raise ValueError(f"it unpacks to more than {_MAX_UNPACKED // 10**6} MB")
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        check_names("sheet", [] if name is None else [name], book.sheet_names)
        sheets = {
            one: book.get_sheet_by_name(one).to_python(skip_empty_area=False)
            for one in (book.sheet_names if name is None else [name])
        }
    except (CalamineError, zipfile.BadZipFile) as error:
        raise ValueError(f"this is a workbook or an archive that cannot be read: {error}") from None
    merits = {
        one: max(
            (merit(cells) for _, cells in itertools.islice(_cell_rows(rows), HEADER_WITHIN)),
            default=0,
        )
        for one, rows in sheets.items()
    }
    fitting = [one for one in sheets if merits[one] >= min(max(merits.values()), 2)]
    if len(fitting) > 1 and max(merits.values()):
        raise ValueError(
            f"the sheets {', '.join(map(repr, fitting))} all fit: name one as the sheet"
        )
    return Sheet(_cell_rows(sheets[fitting[0]]), len(sheets[fitting[0]]))


def _cell_rows(rows: Iterable[list[Any]]) -> Iterator[Row]:
    for row, cells in enumerate(rows, 1):
        yield (
            row,
            [
                str(cell).removesuffix(".0")
                if type(cell) is float
                else str(cell).replace("\u00a0", " ").strip()
                for cell in cells
            ],
        )
