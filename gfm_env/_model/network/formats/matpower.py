"""MATPOWER's cases, in its formats 1 and 2. An .m file is a program, and only its tables are read.

`powerio` reads them too, but passes over code that changes a table's units.
"""

import io
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from gfm_env._model.network.case import DC_LINES, WIDTHS, Case, refuse_huge

_TEXT = r"""'[^'\n]*'|"[^"\n]*\""""
_COMMENT = re.compile(rf"({_TEXT})|[%#][^\n]*")
_CONSTANT = re.compile(
    rf"^[ \t]*([\w.]+)\s*=\s*(\[[^\]]*\]|\{{[^}}]*\}}|{_TEXT}|[\d.eE+-]+)[ \t]*(?:;|$)", re.M
)
_FRAME = re.compile(r"\s*(function\b.*|end|endfunction|return)?\s*;?\s*", re.S)
_JOINED, _ADDED = "\v", "\f"  # A line end that `...` has undone, and one that stands for none.
_DC_STATUS = 2
_FROM_PANDAPOWER = ("branch_g", "branch_r_asym", "branch_x_asym", "svc", "ssc", "tcsc", "vsc")


def read_m(name: str, text: str) -> Case:
    code = re.sub(r"\.\.\.[^\n]*\n", _JOINED, _without_comments(text))
    code = re.sub(r";(?=[ \t]*[A-Za-z][\w.]*\s*=)", f";{_ADDED}\n", code)

    def line(position: int) -> int:
        ends = code.count("\n", 0, position) + code.count(_JOINED, 0, position)
        return 1 + ends - code.count(_ADDED, 0, position)

    rest = _CONSTANT.sub(lambda found: " " * len(found[0]), code)
    if programs := [one for one in re.finditer(r"\S.*", rest) if not _FRAME.fullmatch(one[0])]:
        start = next((one for one in programs if re.match(r"\w+\.", one[0])), programs[0]).start()
        raise ValueError(
            f"it has code beside its tables, which may convert their units, and is not run: "
            f"{code[start:].splitlines()[0][:80]!r} (line {line(start)}). In MATPOWER, "
            f"savecase('plain.m', loadcase('{name}')) writes the result"
        )
    constants = {found[1]: found for found in _CONSTANT.finditer(code)}
    if len(structs := [key[:-3] for key in constants if re.fullmatch(r"(\w+\.)?bus", key)]) > 1:
        raise ValueError(f"it has two tables of buses, {structs[0]}bus and {structs[1]}bus")
    tables = {}
    for key in ("baseMVA", *WIDTHS, "dcline"):
        if found := constants.get("".join(structs) + key):
            rows: list[list[float]] = []
            for row in re.finditer(r"[^\s,;\[\]][^;\n\]]*", found[2]):
                refuse_huge(len(rows) if key == "bus" else 0)
                try:
                    rows.append(_numbers(row[0], rows))
                except ValueError as error:
                    where = line(found.start(2) + row.start())
                    raise ValueError(
                        f"row {len(rows) + 1} of the table {key} has {error} (line {where})"
                    ) from None
            tables[key] = rows
    return _case(name, tables)


def read_mat(name: str, data: bytes) -> Case:
    from scipy.io import loadmat

    try:
        content = loadmat(io.BytesIO(data), simplify_cells=True)
    except Exception as error:  # A damaged file can raise nearly anything.
        raise ValueError(
            f"it cannot be read as a MAT-file ({error}). In MATLAB or Octave, save it with '-v7'"
        ) from None
    structs = [key for key, one in content.items() if isinstance(one, dict) and "bus" in one]
    if len(structs) > 1:
        raise ValueError(f"it holds several cases, {', '.join(structs)}: save one alone")
    return _case(name, content[structs[0]] if structs else content)


def _case(name: str, tables: Mapping[str, Any]) -> Case:
    def table(key: str) -> np.ndarray:
        return np.array(tables.get(key, []), float, ndmin=2)

    if missing := [key for key in ("baseMVA", *WIDTHS) if not table(key).size]:
        raise ValueError(f"it has no {missing[0]}, so it is not a MATPOWER case")
    if table("dcline")[:, _DC_STATUS : _DC_STATUS + 1].any():
        raise ValueError(DC_LINES)
    notes = [f"its table {key} is left out" for key in _FROM_PANDAPOWER if table(key).any()]
    bus, gen, branch = map(table, WIDTHS)
    return Case(name, float(table("baseMVA").flat[0]), bus, gen, branch, notes=notes).in_service()


def _without_comments(text: str) -> str:
    """The text with as many lines. Block comments nest."""
    lines, depth = [], 0
    for line in text.split("\n"):
        depth += line.strip() in ("%{", "#{")
        lines.append("" if depth else _COMMENT.sub(lambda found: found[1] or "", line))
        depth -= depth > 0 and line.strip() in ("%}", "#}")
    return "\n".join(lines)


def _numbers(row: str, earlier: list[list[float]]) -> list[float]:
    numbers = []
    for cell in row.replace(",", " ").split():
        try:
            numbers.append(float(cell))
        except ValueError:
            raise ValueError(f"{cell!r} for a number") from None
    if earlier and len(numbers) != len(earlier[0]):
        raise ValueError(f"{len(numbers)} numbers, and row 1 {len(earlier[0])}")
    return numbers
