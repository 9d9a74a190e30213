"""MATPOWER case files. They are programs, of which only plain tables are read."""

import re
from functools import lru_cache
from pathlib import Path

import numpy as np

from gfm_env._model.network.case import WIDTHS, Case
from gfm_env._model.text_files import read_text

MAX_BYTES = 20 * 10**6

_COMMENT = re.compile(r"^[ \t]*%\{[ \t]*\n.*?^[ \t]*%\}|('[^'\n]*')|[%#][^\n]*", re.M | re.S)
_CONSTANT = re.compile(
    r"mpc\.([\w.]+)\s*=\s*(\[[^\]]*\]|\{[^}]*\}|'[^'\n]*'|[\d.eE+-]+)[ \t]*(?:;|$)", re.M
)
_FRAME = re.compile(r"^\s*(function\b.*|end|return)\s*;?\s*$", re.M)


def read_case(path: Path) -> Case:
    """Read a case in MATPOWER's format 2."""
    if path.suffix.lower() != ".m":
        raise ValueError(f"network.case must be 'wscc9', 'ieee39' or a .m file, got {str(path)!r}")
    text, _ = read_text(path, MAX_BYTES)
    try:
        return _parse(path.name, text)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


@lru_cache(maxsize=8)
def _parse(name: str, text: str) -> Case:
    code = _COMMENT.sub(lambda found: found[1] or "", text.replace("\u2212", "-"))
    code = re.sub(r"\.\.\.[^\n]*\n", " ", code)
    values = dict(_CONSTANT.findall(code))
    if rest := _FRAME.sub("", _CONSTANT.sub("", code)).strip():
        lines = [line.strip() for line in rest.splitlines()]
        shown = next((line for line in lines if line.startswith("mpc")), lines[0])
        raise ValueError(
            f"it has code beside its tables, which may convert their units, and is not run: "
            f"{shown[:80]!r}. In MATPOWER, savecase('plain.m', loadcase('{name}')) writes "
            "the result"
        )
    if missing := [key for key in ("baseMVA", *WIDTHS) if key not in values]:
        raise ValueError(f"it has no mpc.{missing[0]}, so it is not a MATPOWER case in format 2")
    if re.search(r"\d", values.get("dcline", "")):
        raise ValueError("it has DC lines, which are not modelled")
    return Case.of(name, float(values["baseMVA"]), *(_table(key, values[key]) for key in WIDTHS))


def _table(name: str, literal: str) -> np.ndarray:
    from matpowercaseframes.reader import parse_file

    # The reader takes one row a line, with blanks between the numbers.
    rows = parse_file(name, f"mpc.{name} = {literal.replace(';', chr(10)).replace(',', ' ')};")
    for number, row in enumerate(rows or (), 1):
        if words := [cell for cell in row if isinstance(cell, str)]:
            raise ValueError(f"row {number} of the table {name} has {words[0]!r} for a number")
        if len(row) != len(rows[0]):
            raise ValueError(
                f"row {number} of the table {name} has {len(row)} numbers, and row 1 {len(rows[0])}"
            )
    return np.array(rows or [], float)
