"""The network at rest, solved by PYPOWER. Generators have no reactive limits."""

import warnings
from typing import NamedTuple

import numpy as np

from gfm_env._model.network import case as columns
from gfm_env._model.network.case import Case

_PYPOWER_WIDTHS = (13, 21, 13)


class PowerFlow(NamedTuple):
    """Per unit on the case's base, with one entry a bus.

    `admittance` holds branches, shunts and the loads at their solved voltage. `branches` has the
    2 × 2 admittance of each branch between its two ends.
    """

    voltage: np.ndarray
    generation: np.ndarray
    admittance: np.ndarray
    branches: np.ndarray


def solve_power_flow(case: Case) -> PowerFlow:
    """Newton's method, from the voltages that the case gives."""
    from pypower.bustypes import bustypes
    from pypower.makeSbus import makeSbus
    from pypower.makeYbus import makeYbus
    from pypower.newtonpf import newtonpf
    from pypower.ppoption import ppoption

    bus, gen, branch = (
        np.pad(table[:, :used], [(0, 0), (0, width - used)])
        for table, used, width in zip(
            (case.bus, case.gen, case.branch), columns.WIDTHS.values(), _PYPOWER_WIDTHS, strict=True
        )
    )
    ends = case.positions(branch[:, [columns.FROM, columns.TO]])
    generators = case.positions(gen[:, columns.GEN_BUS])
    bus[:, columns.BUS], gen[:, columns.GEN_BUS] = np.arange(len(bus)), generators
    branch[:, [columns.FROM, columns.TO]] = ends
    branch[:, columns.BRANCH_STATUS] = 1

    size = np.where(bus[:, columns.BUS_VOLTAGE] > 0, bus[:, columns.BUS_VOLTAGE], 1.0)
    holding = bus[generators, columns.BUS_TYPE] != columns.LOAD_BUS
    size[generators[holding]] = gen[holding, columns.GEN_VOLTAGE]
    start = size * np.exp(1j * np.radians(bus[:, columns.BUS_ANGLE]))
    with warnings.catch_warnings(action="ignore"):  # A diverging iteration overflows.
        network, from_ends, to_ends = makeYbus(case.base_mva, bus, branch)
        injections, options = makeSbus(case.base_mva, bus, gen), ppoption(VERBOSE=0, PF_TOL=1e-9)
        options["PF_MAX_IT"] = 30
        voltage, converged, _ = newtonpf(network, injections, start, *bustypes(bus, gen), options)
    if not converged or not np.isfinite(voltage).all():
        raise ValueError(
            "its power flow does not converge: check the loads (MW), the impedances (p.u.) and the "
            "voltages that it starts from"
        )
    load = (bus[:, columns.LOAD_P] + 1j * bus[:, columns.LOAD_Q]) / case.base_mva
    rows = np.arange(len(branch))[:, None]
    return PowerFlow(
        voltage,
        voltage * np.conj(network @ voltage) + load,
        network.toarray() + np.diag(np.conj(load) / abs(voltage) ** 2),
        np.stack([side.toarray()[rows, ends] for side in (from_ends, to_ends)], axis=1),
    )
