"""Episodes of one converter against time."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from gfm_env._model import shade_zones
from gfm_experiments._figures.canvas import (
    figure,
    heading,
    legend_beside,
    literal,
    shade_fault,
)
from gfm_experiments._system import COLOURS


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
            shade_fault(panel, max(traces.values(), key=len))
            panel.set(ylabel=label, xmargin=0)
        lowest = min(trace["theta"].min() for trace in traces.values())
        axes[0].set_ylim(min(lowest - 0.1, -0.2), landmarks["theta_fail"] + 0.3)
        shade_zones(axes[0].axhspan, landmarks)
        axes[0].axhline(landmarks["theta_eq"], color="0.3", lw=0.8, ls=":", label="θ$_{eq}$")
        legend_beside(axes[0])
        axes[0].set_title(literal(title))
        axes[-1].set_xlabel("time (s)")


def episode(
    trace: pd.DataFrame,
    landmarks: Mapping[str, float],
    i_max: float,
    titles: tuple[str, ...],
    degrees: bool,
    path: Path,
) -> None:
    """All that an engineer would record: angle, frequency, current, powers, voltages, control."""
    scale, unit = (180 / math.pi, "°") if degrees else (1.0, "rad")
    time, theta = trace["time"], scale * trace["theta"]
    panels = {
        "frequency (Hz)": {"converter": trace["frequency"]},
        "current (p.u.)": {"current": trace["current"]},
        "power (p.u.)": {"active": trace["power"], "reactive": trace["reactive_power"]},
        "voltage (p.u.)": {"terminal": trace["terminal_voltage"], "grid": trace["grid_voltage"]},
        f"jumps ({unit})": {"sum so far": scale * trace["total_jump"]},
        "ΔP$_{ref}$ (p.u.)": {"applied": trace["applied_power"]},
    }
    if "grid_frequency" in trace:
        panels["frequency (Hz)"]["grid"] = trace["grid_frequency"]
    heights = [2.4, 1.2, 1.2, 1.2, 1.2, 0.9, 0.9]
    with figure(path, 7, size=(9, 11), sharex=True, height_ratios=heights) as (canvas, axes):
        axes[0].plot(time, theta, label="θ")
        aim = (
            trace["theta_ref"]
            if "theta_ref" in trace
            else np.full(len(time), landmarks["theta_eq"])
        )
        axes[0].plot(time, scale * aim, color="0.3", lw=0.8, ls=":", label="equilibrium")
        low, high = min(theta.min(), 0) - 0.15 * scale, max(theta.max(), 0) + 0.25 * scale
        shade_zones(lambda a, b, **style: axes[0].axhspan(scale * a, scale * b, **style), landmarks)
        axes[0].set(ylabel=f"θ ({unit})", ylim=(low, high))
        for panel, (label, signals) in zip(axes[1:], panels.items(), strict=True):
            for name, signal in signals.items():
                panel.plot(time, signal, label=name, lw=1.2)
            panel.set(ylabel=label, xmargin=0)
            panel.ticklabel_format(axis="y", useOffset=False)
        if i_max < 3 * trace["current"].max():
            axes[2].axhline(i_max, color=COLOURS[1], lw=1, ls="--", label="limit")
        for panel in axes:
            if len(panel.get_lines()) > 1:
                legend_beside(panel)
        axes[-1].set_xlabel("time (s)")
        heading(canvas, axes[0], titles)
