"""The plants: what converters, machines and the grid do between two decisions."""

from gfm_env._plants import network
from gfm_env._plants.blocks import LANES, as_words, block_dtype, copy_lane, has_failed, new_blocks
from gfm_env._plants.detailed import detailed_plant, growth_rate
from gfm_env._plants.network import SOURCE, STATE, Workspace
from gfm_env._plants.plant import Plant
from gfm_env._plants.reduced import reduced_plant

__all__ = [
    "LANES",
    "SOURCE",
    "STATE",
    "Plant",
    "Workspace",
    "as_words",
    "block_dtype",
    "copy_lane",
    "detailed_plant",
    "growth_rate",
    "has_failed",
    "network",
    "new_blocks",
    "reduced_plant",
]
