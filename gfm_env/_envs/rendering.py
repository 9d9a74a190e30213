"""The phase plane with the safety zones. The only module of the package that needs matplotlib."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from gfm_env._engine.simulator import Simulator
from gfm_env._engine.zones import ZONE_STYLES, landmarks_of, zone_bands
from gfm_env._model.parameters import STEP

_SIZE, _DPI = (8, 4.8), 100


def shade_zones(span: Callable[..., Any], landmarks: Mapping[str, float]) -> None:
    """Colour the zones with an axes' `axhspan` or `axvspan`. Set its limits yourself."""
    labelled = set()
    for zone, low, high in reversed(zone_bands(landmarks)):
        colour, meaning = ZONE_STYLES[zone]
        span(low, high, color=colour, lw=0, zorder=0, label=None if zone in labelled else meaning)
        labelled.add(zone)


class PhasePlane:
    """Draws an episode so far, into a window or into an array."""

    def __init__(self, window: bool) -> None:
        self._window = window
        self._drawn: dict[str, float] = {}
        if window:
            from matplotlib import pyplot

            self._figure = pyplot.figure(figsize=_SIZE, dpi=_DPI)
            canvas = self._figure.canvas
            canvas.mpl_connect("close_event", lambda _: setattr(self, "_showing", False))
            self._showing = canvas.required_interactive_framework is not None  # Is there a screen?
            if self._showing:
                self._figure.show()
        else:
            self._figure = Figure(figsize=_SIZE, dpi=_DPI)
            FigureCanvasAgg(self._figure)
        self._axes = self._figure.add_axes((0.11, 0.11, 0.64, 0.81))

    def draw(self, simulator: Simulator, path: Sequence[tuple[float, float]]) -> np.ndarray | None:
        """Show the path of (θ, Δω) of the simulator's first environment."""
        if (landmarks := landmarks_of(simulator)) != self._drawn:
            self._draw_background(landmarks)
        theta, delta_omega = np.array(path).T
        self._line.set_data(theta, delta_omega)
        self._point.set_data(theta[-1:], delta_omega[-1:])
        self._axes.set(
            xlim=(min(-0.5, theta.min() - 0.1), max(landmarks["theta_fail"], theta.max()) + 0.3),
            ylim=(min(-0.025, 1.1 * delta_omega.min()), max(0.015, 1.1 * delta_omega.max())),
            title=f"{STEP * simulator['steps'][0]:.2f} s after clearing",
        )
        canvas: Any = self._figure.canvas
        if not self._window:
            canvas.draw()
            return np.asarray(canvas.buffer_rgba())[..., :3].copy()
        if self._showing:
            canvas.draw()
            canvas.start_event_loop(STEP)
        return None

    def close(self) -> None:
        if self._window:
            from matplotlib import pyplot

            pyplot.close(self._figure)

    def _draw_background(self, landmarks: dict[str, float]) -> None:
        axes = self._axes
        axes.clear()
        shade_zones(axes.axvspan, landmarks)
        axes.axhline(0, color="0.5", lw=0.6)
        axes.plot(landmarks["theta_eq"], 0, "k+", markersize=12, label="equilibrium")
        (self._line,) = axes.plot([], [], ".-", color="#0072B2", markersize=4, label="trajectory")
        (self._point,) = axes.plot([], [], "o", color="#0072B2", markersize=9)
        axes.set(xlabel="θ (rad)", ylabel="Δω (p.u.)")
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9)
        self._drawn = landmarks
