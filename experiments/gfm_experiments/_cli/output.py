"""What the commands share: options, error handling and output."""

import json
import math
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Annotated, Any

import typer

EnvOption = Annotated[str, typer.Option("--env", help="The environment's id.")]
ConfigOption = Annotated[
    Path | None, typer.Option(help="A TOML file with your converter, grid and MPC options.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else.")]
AGENT_HELP = "a built-in name, policy.onnx, model.zip or module:factory"
AgentsOption = Annotated[str | None, typer.Option(help=f"Separated by commas; each {AGENT_HELP}.")]
AgentOption = Annotated[str, typer.Option(help=f"The agent: {AGENT_HELP}.")]

DEFAULT_ENV = "GFMPostFault-v0"


@contextmanager
def working() -> Iterator[None]:
    """Do a command's work: stray output goes to standard error, and an error is one message."""
    seen = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            print(f"Warning: {message}", file=sys.stderr)

    try:
        with redirect_stdout(sys.stderr), warnings.catch_warnings():
            warnings.showwarning = show
            yield
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        raise typer.Exit(130) from None
    except Exception as error:
        if os.environ.get("GFM_TRACEBACK"):
            raise
        print(f"Error: {_explain(error)}", file=sys.stderr)
        raise typer.Exit(1) from None


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, ValueError | TypeError | OSError | ImportError | RuntimeError):
        return str(error)
    return f"{type(error).__name__}: {error} (set GFM_TRACEBACK=1 to see where)"


def print_json(content: Any) -> None:
    """Print strict JSON: tables as lists of rows, and null for what is missing."""
    print(json.dumps(_plain(content), indent=2, allow_nan=False))


def _plain(value: Any) -> Any:
    if hasattr(value, "to_dict"):
        return _plain(value.to_dict("records"))
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def print_table(title: str, rows: list[dict[Any, str]], numeric: tuple[str, ...] = ()) -> None:
    """Print rows of text under their keys. The columns named in `numeric` align right."""
    from rich.text import Text

    from gfm_experiments._reporting.tables import new_table

    table = new_table(title)
    table.min_width = len(title)
    for heading in rows[0]:
        table.add_column(
            heading, justify="right" if heading in numeric else "left", overflow="fold"
        )
    for row in rows:
        table.add_row(*map(Text, row.values()))
    console().print(table)


def console() -> Any:
    """Standard output. In a pipe it is wide, and characters that it cannot encode do no harm."""
    from rich.console import Console

    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    piped = not sys.stdout.isatty() and "COLUMNS" not in os.environ
    return Console(width=120 if piped else None, highlight=False, markup=False, emoji=False)
