"""A fault on one of our networks in ANDES, which is under the GPL and so no dependency of ours."""

import io
from contextlib import redirect_stdout

import andes

from gfm_env._model.network import case as columns
from gfm_env._model.network.reduction import System
from gfm_experiments._benchmarks.timing import seconds

SIMULATED = 3.0  # s
_START, _DURATION, _BUS = 0.1, 0.1, 16


def andes_seconds(system: System) -> float:
    """The time of its simulation alone, at its default step, with a classical machine a source."""
    peer, case = andes.System(default_config=True, no_output=True), system.case
    for bus in case.bus:
        peer.add("Bus", {"idx": int(bus[columns.BUS])})
        load = {
            "p0": bus[columns.LOAD_P] / case.base_mva,
            "q0": bus[columns.LOAD_Q] / case.base_mva,
        }
        peer.add("PQ", {"bus": int(bus[columns.BUS]), **load})
    for (one, other), branch in zip(case.ends, case.branch, strict=True):
        names = {
            "r": columns.RESISTANCE,
            "x": columns.REACTANCE,
            "b": columns.CHARGING,
            "tap": columns.TAP,
        }
        peer.add(
            "Line", {"bus1": one, "bus2": other} | {name: branch[k] for name, k in names.items()}
        )
    for source, gen in zip(system.sources, case.gen, strict=True):
        is_slack = case.bus[case.positions([source.bus])[0], columns.BUS_TYPE] == columns.SLACK_BUS
        setting = {"p0": gen[columns.GEN_P] / case.base_mva, "v0": gen[columns.GEN_VOLTAGE]}
        peer.add("Slack" if is_slack else "PV", {"idx": source.bus, "bus": source.bus, **setting})
        swing = {"M": 2 * source.inertia, "D": source.damping, "xd1": source.reactance}
        peer.add("GENCLS", {"bus": source.bus, "gen": source.bus, "Sn": source.rating, **swing})
    peer.add("Fault", {"bus": _BUS, "tf": _START, "tc": _START + _DURATION, "xf": 1e-4})
    with redirect_stdout(io.StringIO()):
        peer.setup()
        peer.PFlow.run()
        peer.TDS.config.tf, peer.TDS.config.no_tqdm = SIMULATED, 1
        peer.TDS.init()
        taken = seconds(peer.TDS.run)
    if peer.dae.t < SIMULATED - 1e-6:
        raise RuntimeError(f"ANDES stopped at {float(peer.dae.t):g} s, so it cannot be timed")
    return taken
