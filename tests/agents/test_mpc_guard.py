"""Neither MPC loses a case that `b` recovers from by doing nothing."""

import math

import numpy as np
import pytest

from gfm_env import Scenario
from gfm_experiments import compare
from support import STRONG, VARIED, WEAK, fault

FIFTY = {"frequency": 50, "droop": 0.05}
PARKS = {
    "converter": FIFTY | {"i_max": 2, "beta": -0.785, "p_ref": 0.5},
    "grid": {"reactance": 0.15},
}
FALLS_BACK = {
    "converter": FIFTY | {"inertia": 0.1, "i_max": 1.1, "beta": -0.4, "p_ref": 0.1},
    "grid": {"reactance": 0.1},
    "imperfections": {"action_delay": 1},
}
WAITS = {
    "converter": {
        "inertia": 1.29,
        "droop": 0.059,
        "i_max": 1.86,
        "p_ref": 0.198,
        "v_ref": 1.009,
        "limiter": "inductive",
    },
    "grid": {"reactance": 0.695},
    "imperfections": {"action_delay": 1},
}


def episodes(agents, config, *faults):
    scenarios = [Scenario(**one) for one in faults]
    return compare(agents, scenarios=scenarios, config=config, regret=False, jobs=1).episodes


@pytest.mark.parametrize("name", ["mpc", "mpc-fast"])
@pytest.mark.parametrize(
    ("config", "options"),
    [
        (PARKS, fault(0.3)),
        (FALLS_BACK, fault(0.3, post_fault_voltage=0.9)),
        (WAITS, fault(0.58, 0.03, phase_jump=0.06)),
    ],
)
def test_cases_that_the_papers_problem_alone_loses(config, options, name):
    assert episodes(["b", name], config, options)["verdict"].tolist() == ["recovered"] * 2


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(40))
def test_over_the_plausible_range_of_every_parameter(seed):
    random = np.random.default_rng(seed)
    between = random.uniform
    converter = {
        "frequency": random.choice([50.0, 60.0]),
        "inertia": math.exp(between(math.log(0.1), math.log(10))) * (seed % 10 > 0),
        "droop": between(0.01, 0.06),
        "i_max": between(1.1, 2),
        "beta": between(-math.pi / 2, 0),
        "p_ref": between(0, 0.85),
        "v_ref": between(0.98, 1.04),
        "limiter": str(random.choice(["fixed_angle", "fixed_angle", "inductive", "resistive"])),
    }
    config = {
        "converter": converter,
        "grid": {"reactance": between(0.08, 0.2) if seed % 2 else between(0.2, 1.0)},
        "limits": {
            "jump": between(0.02, 0.3),
            "power": between(0.5, 2),
            "omega_max": between(0.003, 0.02),
        },
        "imperfections": {"action_delay": int(random.integers(3))},
    }
    faults = [
        fault(
            between(0.05, 0.5),
            between(0, 0.5),
            post_fault_voltage=between(0.92, 1.05),
            phase_jump=between(-0.3, 0.3),
        )
        for _ in range(6)
    ]
    recovered = episodes(["b", "mpc-fast"], config, *faults).pivot(
        index="scenario", columns="agent", values="recovered"
    )
    assert (recovered["mpc-fast"] >= recovered["b"]).all()


def test_the_guard_counts_as_a_fallback():
    assert episodes(["mpc-fast"], PARKS, fault(0.3))["fallbacks"].item() > 0


@pytest.mark.parametrize(
    ("env_id", "expected"), [(STRONG, -4.946), (WEAK, -3.117), (VARIED, -90.370)]
)
def test_the_papers_tasks_keep_their_scores(env_id, expected):
    board = compare(["mpc-fast"], env_id, suite="standard", regret=False, jobs=1).leaderboard
    assert board["return"].item() == pytest.approx(expected, abs=1e-3)
