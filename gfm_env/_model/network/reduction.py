"""A network as its sources see it.

With the loads as admittances, the sources' currents are Y E, each on its own rating. A fault
changes Y by a matrix of rank one and an open branch by one of rank two, so a single Y and a few
vectors describe every topology.
"""

import math
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from gfm_env._model.network.case import listed
from gfm_env._model.network.power_flow import solve_power_flow
from gfm_env._model.network.sources import Network
from gfm_env._model.parameters import Converter

# Inertia shares out a lasting imbalance only where damping would take longer than this, in s.
_FOREVER = 1e4


class Outage(NamedTuple):
    """The network with one branch open, or with none.

    Y changes by ``into_sources[ends].T @ gain @ from_sources[ends]``. `rest` has the sources'
    angles from the centre of inertia at the equilibrium; if there is none, `problem` says why.
    """

    ends: np.ndarray
    gain: np.ndarray
    rest: np.ndarray
    problem: str = ""


class System:
    """A network reduced to its sources.

    Attributes
    ----------
    voltage : ndarray
        The sources' internal voltages at rest, as phasors.
    p_ref : ndarray
        Their powers at rest.
    admittance : ndarray, shape (sources, sources)
        Y.
    into_sources, from_sources : ndarray, shape (buses, sources)
        The sources' currents for a unit current drawn at a bus, and a bus's voltage for a unit
        voltage of each source.
    impedance : ndarray, shape (buses, buses)
        Between the buses, with the sources' voltages at zero.
    """

    def __init__(self, network: Network) -> None:
        self.case, self.sources = network.case, network.sources
        try:
            flow = solve_power_flow(self.case)
        except ValueError as error:
            raise ValueError(f"{self.case.name}: {error}") from None
        self._branches = flow.branches
        at = self.case.positions([source.bus for source in self.sources])
        size = self._column("rating") / self.case.base_mva
        own = 1 / (1j * self._column("reactance"))

        current = np.conj(flow.generation[at] / flow.voltage[at]) / size
        self.voltage = flow.voltage[at] + current / own
        self.p_ref = flow.generation[at].real / size
        if overload := self._overload(current):
            raise ValueError(f"{self.case.name}: at rest, {overload}. Give it a larger rating")

        flow.admittance[at, at] += own * size
        self.impedance = np.linalg.inv(flow.admittance)
        self.into_sources = np.ascontiguousarray(self.impedance[at].T * own)
        self.from_sources = np.ascontiguousarray(self.impedance[:, at] * own * size)
        self.admittance = np.diag(own) - own[:, None] * self.from_sources[at]

    @cached_property
    def angles(self) -> np.ndarray:
        """The sources' angles at rest, without the wrap at ±π."""
        centre = np.angle(self.voltage.sum())
        return np.asarray(centre + np.angle(self.voltage * np.exp(-1j * centre)))

    @cached_property
    def weights(self) -> np.ndarray:
        """Each source's share in the centre of inertia."""
        energy = self._column("inertia") * self._column("rating")
        return np.asarray(energy / energy.sum())

    @cached_property
    def converter_rows(self) -> list[int]:
        """Where the converters stand among the sources."""
        return [k for k, source in enumerate(self.sources) if source.converter]

    @cached_property
    def converters(self) -> tuple[Converter, ...]:
        """Each converter, with its voltage and P_0 from the power flow."""
        return tuple(
            replace(source.converter, p_ref=float(p_ref), v_ref=float(abs(voltage)))
            for source, p_ref, voltage in zip(self.sources, self.p_ref, self.voltage, strict=True)
            if source.converter
        )

    @cached_property
    def thevenin_reactances(self) -> np.ndarray:
        """What each converter sees before the event, its coupling included."""
        return np.asarray((1 / self.admittance.diagonal()[self.converter_rows]).imag)

    @cached_property
    def outages(self) -> list[Outage]:
        """One for each branch, and last the intact network."""
        intact = self._settle(np.zeros(2, int), np.zeros((2, 2), complex))
        return [*map(self._open, range(len(self.case.branch))), intact]

    @cached_property
    def lines(self) -> list[int]:
        """The branches on which faults are drawn: those that the network can do without."""
        ends, outages = self.case.ends, self.outages
        first = [k for k, pair in enumerate(ends) if self.branch_between(pair) == k]
        return [k for k in first if not outages[k].problem]

    def branch_between(self, ends: tuple[int, int]) -> int:
        """The row of the first branch in service between two buses."""
        if (row := self._first_branch.get(frozenset(ends))) is None:
            raise ValueError(f"{self.case.name} has no branch in service {ends[0]}-{ends[1]}")
        return row

    @cached_property
    def _first_branch(self) -> dict[frozenset[int], int]:
        return {frozenset(pair): row for row, pair in reversed(list(enumerate(self.case.ends)))}

    def _column(self, name: str) -> np.ndarray:
        return np.array([getattr(source, name) for source in self.sources], float)

    def _overload(self, currents: np.ndarray) -> str:
        for source, current in zip(self.sources, abs(currents), strict=True):
            if source.converter and current >= source.converter.i_max:
                return (
                    f"the converter at bus {source.bus} is overloaded, with {current:.3g} p.u. of "
                    f"current on {source.rating:g} MVA for i_max = {source.converter.i_max:g}"
                )
        return ""

    def _open(self, branch: int) -> Outage:
        ends = self.case.positions(list(self.case.ends[branch]))
        if island := self.case.cut_off(branch):
            problem = f"it makes an island of {listed(island)}"
            return Outage(
                ends, np.zeros((2, 2), complex), np.full(len(self.sources), np.nan), problem
            )
        change = -self._branches[branch]
        gain = np.linalg.solve(np.eye(2) + change @ self.impedance[np.ix_(ends, ends)], change)
        return self._settle(ends, gain)

    def _settle(self, ends: np.ndarray, gain: np.ndarray) -> Outage:
        """Newton's method for the angles at which all sources turn at one speed, in normal mode."""
        admittance = self.admittance + self.into_sources[ends].T @ gain @ self.from_sources[ends]
        shares = self._column("damping") + 2 * self._column("inertia") / _FOREVER
        angles, speed = self.angles.copy(), 0.0
        problem = "the network cannot carry the sources' powers"
        for _ in range(30):
            voltage = abs(self.voltage) * np.exp(1j * angles)
            flows = voltage[:, None] * np.conj(admittance * voltage)
            mismatch = self.p_ref - flows.real.sum(axis=1) - shares * speed
            if abs(mismatch).max() < 1e-9 * max(1, abs(flows).max()):
                if np.ptp(angles) < math.pi and not (
                    problem := self._overload(admittance @ voltage)
                ):
                    return Outage(ends, gain, angles - self.weights @ angles)
                break
            slopes = flows.imag - np.diag(flows.imag.sum(axis=1))
            slopes[:, 0] = shares  # The first angle stays, and the speed takes its place.
            step = np.linalg.solve(slopes, mismatch)
            speed, angles[1:] = speed + step[0], angles[1:] + step[1:].clip(-0.5, 0.5)
        return Outage(ends, gain, np.full(len(angles), np.nan), problem)


@lru_cache(maxsize=8)
def reduce_network(network: Network) -> System:
    """The `System` of a network. Environments on the same network share it."""
    return System(network)
