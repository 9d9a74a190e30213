"""The example files that ship with the package."""

from importlib.resources import files
from pathlib import Path

from gfm_experiments._system.files import write_text


def write_examples(folder: str | Path = ".") -> list[Path]:
    """Copy ``study.toml`` and ``faults.csv`` into a folder. An edited copy is never replaced."""
    shipped = files("gfm_experiments") / "examples"
    texts = {
        Path(folder) / name: (shipped / name).read_text("utf-8")
        for name in ("study.toml", "faults.csv")
    }
    for path, text in texts.items():
        if path.exists() and path.read_text("utf-8", errors="replace") != text:
            raise FileExistsError(
                f"{path} exists and differs from the example: choose a new folder"
            )
    for path, text in texts.items():
        write_text(path, text)
    return list(texts)
