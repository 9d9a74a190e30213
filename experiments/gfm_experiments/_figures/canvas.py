"""The style of all figures, and those that several commands draw."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from gfm_env._envs.rendering import shade_zones
from gfm_experiments._reporting.colours import COLOURS
from gfm_experiments._system.files import replacing

DASHES = (("-", "--", "-.", ":") * 3)[: len(COLOURS)]

_STYLE: Any = {
    "axes.prop_cycle": cycler(color=COLOURS) + cycler(linestyle=DASHES),
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 11,
    "grid.alpha": 0.25,
    "hatch.color": COLOURS[0],
    "hatch.linewidth": 0.4,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "savefig.dpi": 110,
}


@contextmanager
def figure(
    path: Path, rows: int = 1, columns: int = 1, size: tuple[float, float] = (7, 4), **options: Any
) -> Iterator[tuple[Figure, Any]]:
    """Yield a figure and its axes in the project's style, then save it. No window opens."""
    with mpl.rc_context(_STYLE):
        canvas = Figure(figsize=size, layout="constrained")
        yield canvas, canvas.subplots(rows, columns, **options)
        with replacing(path) as draft:
            canvas.savefig(draft)


def response(
    traces: Mapping[str, pd.DataFrame], landmarks: Mapping[str, float], title: str, path: Path
) -> None:
    """θ over the zones, Δω and both corrections against time, for one or more named traces."""
    signals = {
        "theta": "θ (rad)",
        "delta_omega": "Δω (p.u.)",
        "total_jump": "Δθ$_c$ (rad)",
        "applied_power": "ΔP$_{ref}$ (p.u.)",
    }
    with figure(path, 4, size=(8.5, 7.5), sharex=True, height_ratios=[3, 1.4, 1, 1]) as (_, axes):
        for panel, (signal, label) in zip(axes, signals.items(), strict=True):
            style = "default" if signal in ("theta", "delta_omega") else "steps-post"
            for name, trace in traces.items():
                panel.plot(trace["time"], trace[signal], label=literal(name), drawstyle=style)
            _shade_fault(panel, max(traces.values(), key=len))
            panel.set(ylabel=label, xmargin=0)
        lowest = min(trace["theta"].min() for trace in traces.values())
        axes[0].set_ylim(min(lowest - 0.1, -0.2), landmarks["theta_fail"] + 0.3)
        shade_zones(axes[0].axhspan, landmarks)
        axes[0].axhline(landmarks["theta_eq"], color="0.3", lw=0.8, ls=":", label="θ$_{eq}$")
        legend_beside(axes[0])
        axes[0].set_title(literal(title))
        axes[-1].set_xlabel("time (s)")


def domains(
    panel: Axes, maps: Mapping[str, pd.DataFrame], landmarks: Mapping[str, float], title: str
) -> None:
    """Outline domains of attraction in the phase plane, over the zones."""
    for (name, states), colour, dash in zip(maps.items(), COLOURS, DASHES, strict=False):
        grid = states.pivot(index="delta_omega", columns="theta", values="recovered")
        # A rim of failures closes the outline along the edge of the grid.
        theta, omega = (np.pad(axis.to_numpy(), 1, "edge") for axis in (grid.columns, grid.index))
        inside = np.pad(grid.to_numpy(float), 1)
        if inside.any():
            panel.contour(theta, omega, inside, [0.5], colors=colour, linestyles=dash)
            if len(maps) == 1:
                panel.contourf(theta, omega, inside, [0.5, 1], colors="none", hatches=["/"])
        panel.plot([], [], color=colour, linestyle=dash, label=literal(name))
    everything = pd.concat(maps.values())
    low, high = everything["delta_omega"].min(), everything["delta_omega"].max()
    margin = 0.04 * (high - low)
    phase_plane(panel, landmarks, title)
    panel.set_xlim(everything["theta"].min() - 0.05, everything["theta"].max() + 0.05)
    panel.set_ylim(low - margin, high + margin)


def phase_plane(panel: Axes, landmarks: Mapping[str, float], title: str) -> None:
    """Zones, equilibrium and labels, behind what has been plotted."""
    panel.plot(landmarks["theta_eq"], 0, "k+", markersize=10, ls="", label="equilibrium")
    shade_zones(panel.axvspan, landmarks)
    panel.set(xlabel="θ (rad)", ylabel="Δω (p.u.)", title=literal(title))


def legend_beside(panel: Axes) -> None:
    panel.legend(loc="upper left", bbox_to_anchor=(1, 1))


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


def literal(text: str) -> str:
    """A user's text, kept from being read as mathematics or as a hidden label."""
    return text.replace("$", r"\$").lstrip("_")


def _shade_fault(panel: Axes, trace: pd.DataFrame) -> None:
    changes = trace["time"][trace["grid_voltage"].diff().fillna(0) != 0].tolist()
    if changes:
        end = changes[1] if len(changes) > 1 else trace["time"].iloc[-1]
        panel.axvspan(changes[0], end, color="0.2", alpha=0.12, lw=0, label="fault", zorder=1)
