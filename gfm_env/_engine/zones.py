"""The safety zones as ranges of θ, and their colours, for whoever draws them."""

import itertools
from collections.abc import Mapping
from types import SimpleNamespace

from gfm_env._engine.rules import zone
from gfm_env._engine.simulator import Simulator
from gfm_env._model.laws import LOWEST_ANGLE
from gfm_env._plants.blocks import ZONES
from gfm_env._tasks.scenario import MAX_ANGLE

ZONE_STYLES = {
    "orange": ("#FBD3AE", "absorbs power"),
    "green": ("#D3ECDD", "normal"),
    "light_yellow": ("#FFFADB", "saturated"),
    "full_yellow": ("#FAEC96", "past unstable angle"),
    "red": ("#EBB0AE", "failed"),
}
"""The colour and the meaning of each zone."""


def landmarks_of(simulator: Simulator) -> dict[str, float]:
    """The angles that divide the phase plane of the first environment after its fault."""
    names = ("theta_eq", "theta_sat", "theta_ue", "theta_fail")
    return {name: float(simulator[name][0]) for name in names}


def zone_bands(landmarks: Mapping[str, float]) -> list[tuple[str, float, float]]:
    """Each zone with a range of θ that it covers, from the lowest up."""
    edges = sorted({-MAX_ANGLE, LOWEST_ANGLE, 0.0, *landmarks.values(), MAX_ANGLE})
    bands: list[tuple[str, float, float]] = []
    for low, high in itertools.pairwise(edges):
        theta = (low + high) / 2
        state = {"theta": theta, "peak": theta, "trough": theta, **landmarks}
        state["saturated"] = abs(theta) >= landmarks["theta_sat"]
        name = ZONES[zone(SimpleNamespace(**{key: [value] for key, value in state.items()}), 0)]
        bands.append((name, bands.pop()[1] if bands and bands[-1][0] == name else low, high))
    return bands
