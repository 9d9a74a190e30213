"""The detailed plant: steady state, stability, accuracy and the limiter."""

import gymnasium as gym
import numpy as np
import pytest
from scipy.optimize import fsolve

from gfm_env import Converter, Grid, analysis
from gfm_env._plants import circuit
from gfm_experiments import simulate
from support import DETAILED, EXACT, PAPERS_POINT, RIDE, STRONG, fault, play

SHUNT = 1 / (1.0 + 1 / 0.05j)


def phasor_solution(reactance, p_ref=0.871):
    """θ, terminal voltage and converter current, from the power flow and the droop law."""

    def grid_current(theta, voltage):
        return (voltage - np.exp(-1j * theta)) / (reactance / 20 + 1j * reactance)

    def mismatch(unknowns):
        theta, voltage = unknowns
        power = voltage * np.conj(grid_current(theta, voltage))
        return power.real - p_ref, 1.01 + 0.1 * (0.0645 - power.imag) - voltage

    theta, voltage = fsolve(mismatch, [0.3, 1.0], xtol=1e-12)
    return theta, voltage, grid_current(theta, voltage) + SHUNT * voltage


def trace(agent, config=None, **scenario):
    return simulate(agent, DETAILED, config=config, **scenario).trace


def phasor(rows, name):
    return (rows[f"{name}_d"] + 1j * rows[f"{name}_q"]).to_numpy()


def test_spaces_are_those_of_the_reduced_task():
    detailed, reduced = gym.make(DETAILED), gym.make(STRONG)
    assert detailed.observation_space == reduced.observation_space
    assert detailed.action_space == reduced.action_space


def test_pre_fault_angle_is_the_papers():
    _, info = gym.make(DETAILED).reset(options=fault(0.0))
    assert info["theta"] == pytest.approx(0.4073, abs=0.005)


@pytest.mark.parametrize("reactance", [0.3, 0.46, 1.06])
def test_steady_state_is_the_phasor_solution_and_stays_so(reactance):
    theta, voltage, current = phasor_solution(reactance)
    rows = trace("b", fault_duration=0, reactance=reactance)
    np.testing.assert_allclose(rows["theta"], theta, atol=1e-8)
    np.testing.assert_allclose(phasor(rows, "voltage"), voltage, atol=1e-8)
    np.testing.assert_allclose(phasor(rows, "current"), current, atol=1e-8)


@pytest.mark.parametrize("reactance", [0.18, 0.2, 0.25, *np.linspace(0.3, 1.06, 9)])
def test_eigenvalues_are_stable(reactance):
    c = circuit.Circuit(
        0, 1, 2, 0.03, 1.2, -np.pi / 4, 120 * np.pi, -1, 1, True, reactance, 1, 0, 0.871, False
    )

    def flat(state):
        return np.r_[state[:3], np.array(state[3:]).view(float)]

    def rates(x):
        return flat(circuit.rates(circuit.State(*x[:3], *x[3:].view(complex)), False, c))

    rest = flat(circuit.settled(phasor_solution(reactance)[0], 0.0, False, c))
    jacobian = [(rates(rest + step) - rates(rest - step)) / 2e-6 for step in 1e-6 * np.eye(13)]
    assert np.abs(rates(rest)).max() < 1e-6
    assert np.linalg.eigvals(jacobian).real.max() < -3


@pytest.mark.parametrize("options", [fault(0.45), fault(0.7, 0.3), fault(0.25, reactance=1.06)])
def test_halving_the_step_changes_nothing(options):
    whole, half = (play(gym.make(DETAILED, time_step=h), [-1, -1], options) for h in (1e-4, 5e-5))
    assert 0 < np.abs(whole.column("theta") - half.column("theta")).max() < 1e-3
    assert whole.total == pytest.approx(half.total, abs=1e-3)


@pytest.mark.parametrize(("reactance", "theta"), [(0.46, 1.4), (1.06, 1.6)])
def test_saturated_voltage_and_power_follow_the_formulas(reactance, theta):
    rows = trace("b", state=(theta, 0.0), reactance=reactance).query("0.02 < time < 0.1")
    angles, line = (
        rows["theta"].to_numpy(),
        {"grid": Grid(reactance=reactance), "susceptance": 0.05},
    )
    voltage = analysis.saturated_voltage(angles, resistance=reactance / 20, **line)
    np.testing.assert_allclose(phasor(rows, "voltage"), voltage, atol=0.01)
    loss = reactance / 20 * abs(phasor(rows, "current") - SHUNT * voltage) ** 2
    np.testing.assert_allclose(
        rows["power"] - loss, analysis.saturated_power(angles, **line), atol=0.01
    )


def test_current_is_held_at_its_limit():
    rows = trace("full-effort", fault_duration=0.45)
    current = abs(phasor(rows, "current"))
    assert current.max() < 1.2 * 1.02
    np.testing.assert_allclose(current[rows["time"].between(0.12, 0.54)], 1.2, atol=2e-3)


@pytest.mark.parametrize("agent", ["original", "b"])
def test_forced_saturation_cuts_the_mode_switches_tenfold(agent):
    free, forced = (
        simulate(
            agent, DETAILED, fault_duration=0.075, config={"detailed": {"forced_saturation": on}}
        )
        for on in (False, True)
    )
    assert free.trace["mode_switches"].max() >= 10 * forced.trace["mode_switches"].max()
    assert forced.summary["recovered"]
    assert np.count_nonzero(np.diff(free.trace["mode"])) < free.trace["mode_switches"].max() / 10


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("limiter", ["fixed_angle", "resistive"])
@pytest.mark.parametrize(
    ("reactance", "p_ref"), [(0.18, 0.871), (0.2, 0.3), (0.25, 0.871), (1.5, 0.5)]
)
def test_a_small_dip_dies_away_over_the_checked_range(reactance, p_ref, limiter):
    point = {"reactance": reactance, "p_ref": p_ref, "config": {"converter": {"limiter": limiter}}}
    theta = trace("b", fault_duration=0.01, fault_voltage=0.98, **point)["theta"]
    assert np.ptp(theta[-2000:]) < 0.02 * np.ptp(theta)


def test_the_gains_are_unchanged_from_a_reactance_of_0_3_up():
    returns = [
        play(gym.make(DETAILED), [-1, -1], fault(0.3, reactance=x)).total for x in (0.3, 0.46)
    ]
    assert returns == pytest.approx([-4.418063, -1.649299], abs=1e-5)


@pytest.mark.parametrize(
    ("kwargs", "message"),
    [
        ({"grid": {"reactance": 0.12}}, "checked for X from 0.18 to 1.5, not for 0.12"),
        (
            {"converter": {"inertia": 0.5, "droop": 0.05}, "grid": {"reactance": 0.3}},
            "unstable at rest",
        ),
    ],
)
def test_it_warns_where_its_inner_loops_do_not_hold(kwargs, message):
    with pytest.warns(UserWarning, match=message):
        gym.make(DETAILED, **kwargs)


@pytest.mark.parametrize(("theta", "voltage"), [(0.41, 0.3), (0.8, 1.0), (1.2, 1.0), (-0.9, 1.0)])
def test_the_scaled_reference_comes_near_the_resistive_law(theta, voltage):
    event = {"time": [0], "voltage": [voltage], "phase": [0.4077 - theta]}
    env = gym.make(RIDE, plant="detailed", converter={"inertia": 1e4}, **EXACT)
    info = play(env, [0, 0], {"event": event, **PAPERS_POINT}).infos[25]
    law = analysis.saturated_power(info["theta"], voltage, converter=Converter(limiter="resistive"))
    assert env.unwrapped.converter.limiter == "resistive"
    assert info["power"] == pytest.approx(law, abs=0.1)


def test_it_has_no_inductive_limiter():
    with pytest.raises(ValueError, match="no 'inductive' limiter"):
        gym.make(RIDE, plant="detailed", converter={"limiter": "inductive"})
