"""The paper's safety zones: which one an angle is in, and their colours for whoever draws them."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

from gfm_env._numerics.compiler import inlined

LOWEST_ANGLE = -math.pi / 2
"""A post-fault episode fails below this angle."""

ZONE_STYLES = {
    "orange": ("#FBD3AE", "absorbs power"),
    "green": ("#D3ECDD", "normal"),
    "light_yellow": ("#FFFADB", "saturated"),
    "full_yellow": ("#FAEC96", "past unstable angle"),
    "red": ("#EBB0AE", "failed"),
}
"""The colour and the meaning of each zone."""

ZONES = tuple(ZONE_STYLES)
ORANGE, GREEN, LIGHT_YELLOW, FULL_YELLOW, RED = range(len(ZONES))


@inlined
def zone_of(theta: float, theta_ue: float, saturated: int, failed: bool) -> int:
    """The number of the zone."""
    yellow = FULL_YELLOW if theta > theta_ue else LIGHT_YELLOW
    colour = ORANGE if theta < 0 else (yellow if saturated else GREEN)
    return RED if failed else colour


def zone_bands(landmarks: Mapping[str, float]) -> list[tuple[str, float, float]]:
    """Each zone with a range of θ that it covers, from the lowest up.

    Without a ``theta_ue`` the task has no zones of its own: θ is normal, saturated or failed.
    """
    theta_sat, theta_fail = landmarks["theta_sat"], landmarks["theta_fail"]
    theta_ue = landmarks.get("theta_ue")
    lowest = -theta_fail if theta_ue is None else LOWEST_ANGLE
    edges = sorted({-2 * math.pi, lowest, -theta_sat, 0.0, *landmarks.values(), 2 * math.pi})
    bands: list[tuple[str, float, float]] = []
    for low, high in itertools.pairwise(edges):
        theta = (low + high) / 2
        state = abs(theta) >= theta_sat, not lowest <= theta <= theta_fail
        zone = (
            zone_of(abs(theta), math.inf, *state)
            if theta_ue is None
            else zone_of(theta, theta_ue, *state)
        )
        start = bands.pop()[1] if bands and bands[-1][0] == ZONES[zone] else low
        bands.append((ZONES[zone], start, high))
    return bands


def shade_zones(span: Callable[..., Any], landmarks: Mapping[str, float]) -> None:
    """Colour the zones with an axes' `axhspan` or `axvspan`. Set its limits yourself."""
    labelled = set()
    for zone, low, high in reversed(zone_bands(landmarks)):
        colour, meaning = ZONE_STYLES[zone]
        span(low, high, color=colour, lw=0, zorder=0, label=None if zone in labelled else meaning)
        labelled.add(zone)
