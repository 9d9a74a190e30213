"""A network's tables, checked, and with only what is in service."""

from dataclasses import dataclass

import numpy as np

MAX_BUSES = 1000

# The columns of MATPOWER's tables that matter here, and how many a table has at least.
BUS, BUS_TYPE, LOAD_P, LOAD_Q, SHUNT_G, SHUNT_B, _, BUS_VOLTAGE, BUS_ANGLE = range(9)
GEN_BUS, GEN_P, GEN_Q, _, _, GEN_VOLTAGE, _, GEN_STATUS = range(8)
FROM, TO, RESISTANCE, REACTANCE, CHARGING, _, _, _, TAP, SHIFT, BRANCH_STATUS = range(11)
WIDTHS = {"bus": 9, "gen": 8, "branch": 11}
LOAD_BUS, VOLTAGE_BUS, SLACK_BUS, ISOLATED_BUS = 1, 2, 3, 4


@dataclass(frozen=True, eq=False)
class Case:
    """Buses, generators and branches in MATPOWER's columns and units, the buses in rising order."""

    name: str
    base_mva: float
    bus: np.ndarray
    gen: np.ndarray
    branch: np.ndarray

    @classmethod
    def of(
        cls, name: str, base_mva: float, bus: np.ndarray, gen: np.ndarray, branch: np.ndarray
    ) -> "Case":
        """Check whole tables, and drop what is out of service."""
        _check_tables(base_mva, {"bus": bus, "gen": gen, "branch": branch})
        bus = bus[np.argsort(bus[:, BUS])]
        bus = bus[bus[:, BUS_TYPE] != ISOLATED_BUS]
        gen = gen[(gen[:, GEN_STATUS] > 0) & np.isin(gen[:, GEN_BUS], bus[:, BUS])]
        connected = np.isin(branch[:, [FROM, TO]], bus[:, BUS]).all(axis=1)
        case = cls(name, base_mva, bus, gen, branch[(branch[:, BRANCH_STATUS] > 0) & connected])
        case._check_structure()
        return case

    @property
    def buses(self) -> list[int]:
        return [int(number) for number in self.bus[:, BUS]]

    @property
    def generator_buses(self) -> list[int]:
        return sorted({int(number) for number in self.gen[:, GEN_BUS]})

    @property
    def ends(self) -> list[tuple[int, int]]:
        """The two buses of every branch."""
        return [(int(one), int(other)) for one, other in self.branch[:, [FROM, TO]]]

    def positions(self, numbers: np.ndarray | list[int]) -> np.ndarray:
        """The rows of the buses with these numbers."""
        return np.searchsorted(self.bus[:, BUS], numbers)

    def cut_off(self, without: int | None = None) -> list[int]:
        """The buses outside the largest island, once the branch in row `without` is open."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        kept = self.branch if without is None else np.delete(self.branch, without, axis=0)
        ends, size = tuple(self.positions(kept[:, [FROM, TO]]).T), len(self.bus)
        graph = coo_array((np.ones(len(kept)), ends), shape=(size, size))
        _, islands = connected_components(graph, directed=False)
        return [int(bus) for bus in self.bus[islands != np.bincount(islands).argmax(), BUS]]

    def _check_structure(self) -> None:
        if not 2 <= len(self.bus) <= MAX_BUSES:
            raise ValueError(f"it has {len(self.bus):,} buses, and needs 2 to {MAX_BUSES:,}")
        if island := self.cut_off():
            raise ValueError(f"it has an island: no branch in service leads to {listed(island)}")
        slack = [int(bus) for bus in self.bus[self.bus[:, BUS_TYPE] == SLACK_BUS, BUS]]
        if len(slack) != 1 or slack[0] not in self.generator_buses:
            raise ValueError(
                "it needs one slack bus (type 3) with a generator in service, and has the type at "
                f"{listed(slack)}"
            )
        for (one, other), branch in zip(self.ends, self.branch, strict=True):
            if one == other or branch[RESISTANCE] == branch[REACTANCE] == 0:
                raise ValueError(f"the branch {one}-{other} has no impedance, or only one end")
        for bus in self.bus[self.bus[:, BUS_TYPE] != LOAD_BUS, BUS]:
            voltages = set(self.gen[self.gen[:, GEN_BUS] == bus, GEN_VOLTAGE].tolist())
            if len(voltages) > 1:
                raise ValueError(f"the generators at bus {bus:g} set the voltages {voltages}")


def listed(buses: list[int]) -> str:
    """'bus 3', or 'buses 3, 4', with a long list cut short."""
    more = f" and {len(buses) - 10} more" if len(buses) > 10 else ""
    numbers = ", ".join(map(str, buses[:10])) + more
    return f"buses {numbers}" if len(buses) > 1 else f"bus {numbers}" if buses else "no bus"


def _check_tables(base_mva: float, tables: dict[str, np.ndarray]) -> None:
    if not base_mva > 0:
        raise ValueError(f"baseMVA must be positive, got {base_mva}")
    for name, table in tables.items():
        if table.ndim != 2 or table.shape[1] < WIDTHS[name]:
            raise ValueError(f"the table {name} needs at least {WIDTHS[name]} columns")
        # Limits may be infinite.
        used = np.delete(
            table[:, : WIDTHS[name]], {"gen": [3, 4], "branch": [5, 6, 7]}.get(name, []), 1
        )
        if not (finite := np.isfinite(used).all(axis=1)).all():
            raise ValueError(f"row {finite.argmin() + 1} of the table {name} lacks a number")
    numbers, counts = np.unique(tables["bus"][:, BUS], return_counts=True)
    if (counts > 1).any():
        raise ValueError(f"bus {numbers[counts.argmax()]:g} stands twice")
    for name, columns in (("gen", [GEN_BUS]), ("branch", [FROM, TO])):
        if len(unknown := np.setdiff1d(tables[name][:, columns], numbers)):
            raise ValueError(f"the table {name} names bus {unknown[0]:g}, which does not exist")
