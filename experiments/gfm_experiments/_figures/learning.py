"""The learning curve of a training."""

from pathlib import Path

import pandas as pd
from matplotlib.ticker import EngFormatter

from gfm_experiments._figures.canvas import figure


def learning_curve(curve: pd.DataFrame, path: Path) -> None:
    """Validation results against training steps."""
    with figure(path, 2, size=(7, 5), sharex=True) as (_, (top, bottom)):
        best = curve["return"].max()
        top.plot(curve["steps"], best - curve["return"], marker="o", markersize=3)
        top.set_yscale("symlog", linthresh=1e-3)
        title = f"On the validation scenarios; the best mean return is {best:.3f}"
        top.set(ylim=(-2e-4, None), ylabel="mean return below the best", title=title)
        bottom.plot(curve["steps"], 100 * curve["recovery"], marker="o", markersize=3)
        bottom.set(ylim=(-3, 103), ylabel="recovered (%)", xlabel="decisions learnt from")
        bottom.xaxis.set_major_formatter(EngFormatter())
