"""Domains of attraction in the phase plane."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from gfm_env._model.zones import shade_zones
from gfm_experiments._figures.canvas import DASHES, literal
from gfm_experiments._system.colours import COLOURS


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
