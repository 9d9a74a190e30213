"""Bytes to text, for files as people save them."""

import codecs
from pathlib import Path

from gfm_env._model.checks import located

# UTF-32's marks start with UTF-16's, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_bytes(path: Path, max_bytes: int) -> bytes:
    with path.open("rb") as file:
        data = file.read(max_bytes + 1)
    if len(data) > max_bytes:
        raise ValueError(f"{path}: the file is larger than the limit of {max_bytes // 10**6} MB")
    return data


def read_text(path: Path, max_bytes: int) -> tuple[str, bool]:
    """`decode` for a file."""
    data = read_bytes(path, max_bytes)
    with located(path):
        return decode(data)


def decode(data: bytes, encoding: str | None = None) -> tuple[str, bool]:
    """The text with "\\n" for every line end, and whether its encoding was a guess.

    What is neither marked nor UTF-8 or UTF-16 is taken for Windows-1252. Numbers and keys are
    ASCII, so a wrong guess can only misspell names and comments.
    """
    if data.startswith(WORKBOOK_MARKS):
        raise ValueError("this is a workbook or an archive, not text")
    encoding = encoding or _evident_encoding(data)
    try:
        text = data.decode(encoding) if encoding else data.decode("cp1252", errors="replace")
    except (UnicodeDecodeError, LookupError) as error:
        raise ValueError(f"cannot be read as {encoding}: {error}") from None
    if "\0" in text:
        raise ValueError("this is not a text file")
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\u00a0", " ")
    return text.replace("\r\n", "\n").replace("\r", "\n"), encoding is None


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    if 4 * head.count(0) > len(head):  # ASCII in UTF-16 has a zero in every other byte.
        return "utf-16-be" if head[0::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return None
    return "utf-8"
