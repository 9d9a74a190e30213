"""The three limiters: their laws, their zones, and clearing times from a separate simulation."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import independent
from gfm_env import Converter, Grid, analysis
from gfm_experiments import critical_clearing_times
from support import RIDE, STRONG, play

# θ_UE, P at 1 rad, and the clearing times of `original` and `b` in ms: midpoint rule, 0.1 ms.
# That simulation looked for recovery at 2 s alone, so a late one makes ours up to 2 ms longer.
REFERENCE = {
    "fixed_angle": (1.5439, 1.1725, [155, 399]),
    "inductive": (1.5171, 1.0531, [138, 372]),
    "resistive": (0.6223, 0.1358, [44, 55]),
}


@pytest.mark.parametrize("limiter", REFERENCE)
def test_unstable_angle_and_power(limiter):
    converter = Converter(limiter=limiter)
    ours = (
        analysis.unstable_angle(converter=converter),
        analysis.saturated_power(1.0, converter=converter),
    )
    assert ours == pytest.approx(REFERENCE[limiter][:2], abs=1e-4)


@pytest.mark.parametrize("env_id", [STRONG, RIDE])
@pytest.mark.parametrize("limiter", REFERENCE)
def test_clearing_times(limiter, env_id):
    times = critical_clearing_times(
        "original,b", env_id, config={"converter": {"limiter": limiter}}
    )
    assert (1000 * times["cct"]).round().tolist() == pytest.approx(REFERENCE[limiter][2], abs=2)


@given(
    st.sampled_from(list(REFERENCE)), st.floats(-3.1, 3.1), st.floats(0, 1.2), st.floats(0.1, 1.1)
)
def test_the_formulas_are_those_of_the_circuit(limiter, theta, voltage, reactance):
    case = {"converter": Converter(limiter=limiter), "grid": Grid(reactance=reactance)}
    current = independent.current(limiter, theta, voltage, reactance)
    saturated = abs(current) > 1.2 - 1e-9
    power = (analysis.saturated_power if saturated else analysis.normal_power)(
        theta, voltage, **case
    )
    assert power == pytest.approx(voltage * current.real, abs=1e-6)
    if saturated:
        terminal = (voltage + 1j * reactance * current) * np.exp(-1j * theta)
        assert analysis.saturated_voltage(theta, voltage, **case) == pytest.approx(
            terminal, abs=1e-6
        )


@pytest.mark.parametrize("limiter", ["inductive", "resistive"])
@pytest.mark.parametrize("reactance", [0.2, 0.46, 1.06])
def test_the_power_falls_through_its_level_at_the_crossing_angles(limiter, reactance):
    case = {"converter": Converter(limiter=limiter), "grid": Grid(reactance=reactance)}
    for angle, level in (
        (analysis.unstable_angle(**case), 0.871),
        (analysis.zero_crossing_angle(**case), 0),
    ):
        before, after = analysis.saturated_power(angle + np.array([-1e-4, 1e-4]), **case)
        assert before > level > after
    assert np.isnan(analysis.unstable_angle(0.5, **case))


@pytest.mark.parametrize(
    ("limiter", "theta", "zone"),
    [
        ("resistive", 0.6, "light_yellow"),
        ("resistive", 0.65, "full_yellow"),
        ("inductive", 1.5, "light_yellow"),
        ("inductive", 1.53, "full_yellow"),
        ("inductive", 3.1, "full_yellow"),
        ("inductive", 3.2, "red"),
        ("fixed_angle", 2.4, "red"),
    ],
)
def test_zones_follow_the_limiter(limiter, theta, zone):
    env = gym.make(STRONG, converter={"limiter": limiter})
    assert (
        play(env, [0, 0], {"state": (theta, 0), "post_fault_voltage": 1}).infos[0]["zone"] == zone
    )


def test_the_capacitor_has_no_formula_with_a_virtual_impedance():
    with pytest.raises(ValueError, match="needs the 'fixed_angle' limiter"):
        analysis.saturated_power(1.0, converter=Converter(limiter="inductive"), susceptance=0.05)
