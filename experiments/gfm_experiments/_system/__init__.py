"""What every part needs for output: safe file writes, extras, progress bars, colours."""

from gfm_experiments._system.colours import COLOURS
from gfm_experiments._system.extras import require
from gfm_experiments._system.files import (
    check_unused,
    differences,
    locked,
    read_versioned,
    replacing,
    write_data,
    write_json,
    write_text,
)
from gfm_experiments._system.progress import progress_bar, say
from gfm_experiments._system.terminal import SPELL_OUT, new_table, printable

__all__ = [
    "COLOURS",
    "SPELL_OUT",
    "check_unused",
    "differences",
    "locked",
    "new_table",
    "printable",
    "progress_bar",
    "read_versioned",
    "replacing",
    "require",
    "say",
    "write_data",
    "write_json",
    "write_text",
]
