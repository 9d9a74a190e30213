"""PSS/E's cases. `powerio` reads the records, once the sections are marked as it expects."""

import json
import re
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from gfm_env._model.network.case import GEN_BUS, GEN_P, REACTANCE, Case, listed, refuse_huge
from gfm_env._model.network.formats.elements import case_of, parse


class _Record(NamedTuple):
    """`line` is that on which it starts. The mark between two sections has no `section`."""

    line: int
    text: str
    section: str = ""


FIELD = re.compile(r"""'[^'\n]*'|"[^"\n]*"|/.*|(?<=,)\s*(?=,)|[^\s,/'"]+""")
"""One field of a record, an empty one between two commas, or the comment that ends the line."""

_SWITCHES = "SYSTEM SWITCHING DEVICE"  # From version 34.
_SECTIONS = (
    *("BUS", "LOAD", "FIXED SHUNT", "GENERATOR", "BRANCH", _SWITCHES, "TRANSFORMER", "AREA"),
    *("TWO-TERMINAL DC", "VSC DC LINE", "IMPEDANCE CORRECTION", "MULTI-TERMINAL DC"),
    *("MULTI-SECTION LINE", "ZONE", "INTER-AREA TRANSFER", "OWNER", "FACTS DEVICE"),
    *("SWITCHED SHUNT", "GNE", "INDUCTION MACHINE", "SUBSTATION"),
)
_SECTION_END = re.compile(r"0[\s,]*(/.*|END .*)?")
_BRANCH_FIELDS, _SWITCH_FIELDS = 5, 17  # Up to the reactance, and up to the status.
_HARMLESS = re.compile(r"OWNER|ZONE|INTER-AREA|MULTI-SECTION|retained in extras|rating|name", re.I)


def read_raw(name: str, text: str) -> Case:
    lines = [(number, line.strip()) for number, line in enumerate(text.split("\n"), 1)]
    first = next((k for k, (_, line) in enumerate(lines) if line[:1] not in "@/"), 0)
    header = [*_fields(lines[first][1]), *[""] * 6]
    if header[0] not in ("0", "") or not re.fullmatch(r"3[2-5](\.0*)?", header[2]):
        raise ValueError(
            f"line {first + 1} must start a whole case of PSS/E 32 to 35, as '0, 100.0, 33' does, "
            f"and is {lines[first][1][:60]!r}"
        )
    records = list(_records(lines[first + 3 :], has_switches=float(header[2]) >= 34))
    case = _case(name, _Record(*lines[first]), records, [])
    if choked := _choked(case):
        # A known slip of scripts that add step-up transformers: CZ = 1 for what is CZ = 2.
        note = (
            f"as written, the transformers at {listed(choked)} cannot carry their generators' "
            "power. So impedances said to be on the system's base (CZ = 1) are read as on each "
            "transformer's own"
        )
        records = [one._replace(text=_on_own_base(one.text)) for one in records]
        if not _choked(other := _case(name, _Record(*lines[first]), records, [note])):
            return other
    return case


def _case(name: str, header: _Record, records: list[_Record], notes: list[str]) -> Case:
    def up_to(count: int) -> str:
        return "\n".join([header.text, "title", "title", *(one.text for one in records[:count])])

    try:
        network, findings = parse(up_to(len(records)), "psse")
    except ValueError as error:  # The library names no line, so find the first with that error.
        cause = str(error)
        count = bisect_left(range(len(records)), True, key=lambda k: _error(up_to(k)) == cause)
        raise ValueError(
            f"line {(records[count - 1] if count else header).line}: {cause}"
        ) from None
    if not "".join(_fields(header.text)[5:6]).strip("0."):
        network["base_frequency"] = None
    ids = ["".join(_fields(one.text)[1:2]) for one in records if one.section == "GENERATOR"]
    return case_of(name, network, notes + _notes(findings), ids)


def _choked(case: Case) -> list[int]:
    """The generator buses whose only branch could not carry their power at any angle."""
    counts = Counter(bus for ends in case.ends for bus in ends)
    pairs = zip(case.ends, case.branch[:, REACTANCE], strict=True)
    alone = {bus: reactance for ends, reactance in pairs for bus in ends if counts[bus] == 1}
    powers = case.gen[:, [GEN_BUS, GEN_P]]
    return sorted({int(bus) for bus, p in powers if p * alone.get(bus, 0) > 2 * case.base_mva})


def _on_own_base(record: str) -> str:
    first, *rest = record.split("\n")
    if rest and (fields := _fields(first))[5:6] == ["1"]:
        first = ",".join([*fields[:5], "2", *fields[6:]])
    return "\n".join([first, *rest])


def read_rawx(name: str, text: str) -> Case:
    network, findings = parse(text, "psse-rawx")
    tables = json.loads(text)["network"]
    header, generators = tables["caseid"], tables.get("generator", {})
    if not dict(zip(header["fields"], header["data"], strict=False)).get("basfrq"):
        network["base_frequency"] = None
    rows = (
        dict(zip(generators["fields"], row, strict=False)) for row in generators.get("data", [])
    )
    return case_of(name, network, _notes(findings), [str(row.get("machid") or "") for row in rows])


def _fields(line: str) -> list[str]:
    return [field.strip() for field in FIELD.findall(line) if not field.startswith("/")]


def _records(lines: list[tuple[int, str]], has_switches: bool) -> Iterator[_Record]:
    """The records, and before each section a mark with its name.

    The library knows a section only by the comment that PSS/E writes after the one before it.
    """
    sections = [name for name in _SECTIONS if has_switches or name != _SWITCHES]
    data = [one for one in lines if one[1] and not one[1].startswith(("/", "@!"))]
    # Comments can push a title down, and the solver's settings stand before the buses too.
    start = next((k for k, (_, line) in enumerate(data) if re.match("[1-9]", line)), len(data))
    section, rest = "BUS", iter(data[start:])
    yield _Record(1, "0 / END OF SYSTEM-WIDE DATA, BEGIN BUS DATA" * has_switches)
    for count, (number, line) in enumerate(rest):
        refuse_huge(count if section == "BUS" else 0)
        fields = _fields(line)
        if fields == ["Q"] or section == sections[-1]:
            return
        if _SECTION_END.fullmatch(line.upper()):
            later = sections[sections.index(section) + 1 :]
            section = next((one for one in later if f"BEGIN {one}" in line.upper()), later[0])
            yield _Record(number, f"0 / END OF DATA, BEGIN {section} DATA")
            continue
        if section == "BRANCH" and len(fields) < _BRANCH_FIELDS:
            raise ValueError(f"line {number}: the branch has no reactance")
        elif section == "TRANSFORMER":
            more = 3 if fields[2:3] in (["0"], [""]) else 4
            line = "\n".join([line, *(next(rest, (0, ""))[1] for _ in range(more))])
        elif section in ("BRANCH", _SWITCHES):  # A minus marks the end at which it is metered.
            fields[1:2] = [bus.lstrip("-") for bus in fields[1:2]]
            line = ",".join(fields[: _SWITCH_FIELDS if section == _SWITCHES else None])
        yield _Record(number, line, section)
    if sections.index(section) <= sections.index("SWITCHED SHUNT"):
        raise ValueError(
            f"it ends within its {section.lower()} data, at line {len(lines) and lines[-1][0]}, "
            "with no record 'Q': it may have been cut short"
        )


def _error(text: str) -> str:
    try:
        parse(text, "psse")
    except ValueError as error:
        return str(error)
    return ""


def _notes(findings: list[str]) -> list[str]:
    """What the library has dropped, if it can bear on a result."""
    return [one.split(":")[0] for one in findings if not _HARMLESS.search(one)]
