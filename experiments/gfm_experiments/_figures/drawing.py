"""What is asked of an episode's figure. It needs no matplotlib, which is slow to load."""

import math
from pathlib import Path
from typing import NamedTuple

import pandas as pd


class Drawing(NamedTuple):
    trace: pd.DataFrame
    titles: tuple[str, ...]
    degrees: bool
    path: Path

    @property
    def angle_unit(self) -> tuple[float, str]:
        """What an angle in rad is multiplied by, and the unit that it then has."""
        return (180 / math.pi, "°") if self.degrees else (1.0, "rad")
