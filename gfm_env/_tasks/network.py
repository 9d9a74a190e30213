"""The tasks with several machines and converters on a network."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from gfm_env._model import (
    FROM_POWER_FLOW,
    Converter,
    System,
    check_number,
    parse_network,
    reduce_network,
)
from gfm_env._tasks.scenario import Scenario
from gfm_env._tasks.task import Task

BOLTED = 1e-4
"""The reactance of a fault for which none is given, in p.u."""

LONGEST_NETWORK_FAULT = 2.0


@dataclass(frozen=True, kw_only=True)
class NetworkTask(Task):
    """Three seconds from the start of a fault at a bus. `network` is the keyword of that name."""

    keywords = (*Task.keywords, "network")
    options = ("fault_bus", "fault_duration", "fault_reactance", "trip")
    covers_event = True
    longest_episode = 150

    plant: str = "network"
    network: Mapping[str, Any]

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in FROM_POWER_FLOW:
            if getattr(self.converter, name) != getattr(Converter, name):
                raise ValueError(f"on a network, converter.{name} comes from the power flow")

    @cached_property
    def system(self) -> System:
        """The network, solved and reduced to its sources."""
        return reduce_network(parse_network(self.network, self.converter))

    @property
    def converters(self) -> tuple[Converter, ...]:
        return self.system.converters

    @property
    def frequency(self) -> float:
        return float(self.network.get("frequency", self.converter.frequency))

    def left_open(self, scenario: Scenario) -> list[str]:
        places = [name for name in ("fault_bus", "trip") if getattr(scenario, name) is None]
        return super().left_open(scenario) + places

    def _check_scenario(self, scenario: Scenario) -> None:
        case = self.system.case
        if scenario.fault_duration is not None:
            hint = "in s; an episode lasts 3 s"
            check_number(
                "fault_duration", scenario.fault_duration, 0, LONGEST_NETWORK_FAULT, hint=hint
            )
        if scenario.fault_bus is not None and scenario.fault_bus not in case.buses:
            raise ValueError(f"fault_bus is {scenario.fault_bus}, but {case.name} has no such bus")
        if scenario.trip:
            self.system.branch_between((scenario.trip[0], scenario.trip[1]))

    def _nominal(self, given: Mapping[str, Any]) -> dict[str, Any]:
        if "fault_bus" in given or given.get("trip"):
            place = {"fault_bus": (given.get("trip") or [None])[0], "trip": ()}
        else:
            lines = self.system.lines
            ends = self.system.case.ends[lines[0] if lines else 0]
            place = {"fault_bus": ends[0], "trip": ends if lines else ()}
        return place | {"fault_duration": 0.15, "fault_reactance": BOLTED}
