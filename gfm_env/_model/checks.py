"""Input checks whose messages name the field, the value and the cause."""

import difflib
import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any

ROUNDED_ANGLE = 1e-3
"""How far beyond its bound an angle may be, in rad: 1.571 is π/2."""


def check_number(
    name: str,
    value: Any,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    positive: bool = False,
    slack: float = 0.0,
    infinite: bool = False,
    hint: str = "",
) -> float:
    """Return `value` as a float if it is within [low, high]. It must be finite unless `infinite`.

    `hint` follows the message for a value out of range, and usually gives the unit. `slack` lets a
    bound such as π be written in rounded form.
    """
    if isinstance(value, bool) or not isinstance(value, (float, Real)):  # `Real` is slow.
        raise ValueError(f"{name} must be a number, got {value!r}")
    number = float(value)
    if math.isnan(number) or (math.isinf(number) and not infinite):
        raise ValueError(f"{name} must be a finite number, got {number}")
    if positive and number <= 0:
        rule = "positive"
    elif number < low - slack:
        rule = f"at least {low:g}"
    elif number > high + slack:
        rule = f"at most {high:g}"
    else:
        return number
    raise ValueError(f"{name} must be {rule}, got {number:.12g}" + (f" ({hint})" if hint else ""))


def check_integer(name: str, value: Any, low: int, high: int) -> int:
    """Return `value` as an int if it is a whole number within [low, high]."""
    is_whole = isinstance(value, (int, Integral)) and not isinstance(value, bool)
    if not is_whole or not low <= int(value) <= high:
        raise ValueError(f"{name} must be a whole number from {low:,} to {high:,}, got {value!r}")
    return int(value)


def check_names(
    kind: str,
    names: Iterable[Any],
    known: Collection[str],
    error: type[Exception] = ValueError,
) -> None:
    """Refuse the first name that is not known, and suggest the nearest that is."""
    for name in names:
        if not isinstance(name, str) or name not in known:
            nearest = difflib.get_close_matches(str(name), known, n=1, cutoff=0.5)
            suggestion = f" Did you mean {nearest[0]!r}?" if nearest else ""
            raise error(f"unknown {kind} {name!r}.{suggestion} Known: {', '.join(known)}")


def check_either(given: Mapping[str, Any]) -> None:
    """Refuse more than one of some things that stand in for each other. None is not given."""
    if len(names := [name for name, value in given.items() if value is not None]) > 1:
        first, second = (
            f"{name} = {given[name]:g}" if isinstance(given[name], Real) else name
            for name in names[:2]
        )
        raise ValueError(f"give either {first} or {second}, not both")


def check_once(kind: str, names: Iterable[Any]) -> None:
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"the {kind} {twice[0]!r} stands twice")


def check_version(content: dict[str, Any], version: int = 1) -> None:
    """Take the optional ``format_version`` out of what a user wrote, and refuse another."""
    if (found := content.pop("format_version", version)) != version:
        shown = f"{found:g}" if isinstance(found, float) else repr(found)
        raise ValueError(f"this release reads format_version = {version}, not {shown}")


@contextmanager
def located(place: Any) -> Iterator[None]:
    """Start the message of a `ValueError` with the place that it is about."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {str(error).removeprefix(f'{place}: ')}") from None


def some_of(items: Sequence[Any], most: int) -> str:
    """A list in words, cut short after `most`."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more
