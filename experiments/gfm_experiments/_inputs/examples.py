"""The example files that ship with the package."""

from importlib.resources import files
from pathlib import Path

from gfm_env._model import check_names
from gfm_env._tasks import TASKS, NetworkTask, PostFaultTask, RideThroughTask
from gfm_env._tasks.one_converter import GridSupportTask
from gfm_experiments._system import write_text

_FILES = {
    PostFaultTask: ("study.toml", "faults.csv"),
    RideThroughTask: ("study.toml", "faults.csv", "sag.csv"),
    GridSupportTask: ("study.toml", "faults.csv", "sag.csv"),
    NetworkTask: ("network.toml", "network-faults.csv", "my_grid.m"),
}


def write_examples(folder: str | Path = ".", env_id: str = "GFMPostFault-v0") -> list[Path]:
    """Copy example files into a folder, and return their paths. An edited copy is never replaced.

    For the post-fault tasks they are ``study.toml`` and ``faults.csv``; the ride-through task adds
    ``sag.csv``; a network has ``network.toml``, ``my_grid.m`` and ``network-faults.csv``.
    """
    check_names("environment", [env_id], TASKS)
    shipped = files("gfm_experiments") / "examples"
    texts = {
        Path(folder) / name: (shipped / name).read_text("utf-8")
        for name in _FILES[type(TASKS[env_id])]
    }
    for path, text in texts.items():
        if path.exists() and path.read_text("utf-8", errors="replace") != text:
            raise FileExistsError(
                f"{path} exists and differs from the example: choose a new folder"
            )
    for path, text in texts.items():
        write_text(path, text)
    return list(texts)
