"""``python -m gfm_experiments`` is the `gfm` command."""

from gfm_experiments._cli import app

if __name__ == "__main__":
    app(prog_name="gfm")
