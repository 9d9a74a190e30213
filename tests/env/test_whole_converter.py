"""Unbalance, resistance, the voltage loop and the power limits."""

import math
import warnings

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import gfm_agents
import three_phase
from gfm_env import Converter, Grid, analysis
from gfm_experiments import compare, critical_clearing_times
from support import EXACT, PAPERS_POINT, RIDE, STRONG, SUPPORT, fault, idle, play

TYPES = ("three_phase", "line_line", "line_ground", "two_line_ground")
LOOPS = {"voltage_gain": 5.86, "p_min": -1.0, "p_max": 1.0}
UNUSUAL = {"inertia": 0.5, "droop": 0.01, "frequency": 50.0, "coupling": 0.1, "i_max": 1.5}
UNUSUAL |= {"voltage_gain": 20.0, "voltage_droop": 0.02, "e_min": 0.9, "e_max": 1.08, "p_min": -0.7}


@pytest.mark.parametrize("kind", TYPES)
@pytest.mark.parametrize(
    ("env_id", "converter", "point"),
    [
        (RIDE, {}, PAPERS_POINT),
        (RIDE, LOOPS | {"limiter": "resistive"}, {"reactance": 0.7, "p_ref": 0.5, "x_over_r": 3}),
        (SUPPORT, LOOPS, PAPERS_POINT | {"x_over_r": 5}),
        (SUPPORT, UNUSUAL | {"p_max": 1.1}, {"reactance": 0.3, "p_ref": -0.65, "x_over_r": 2}),
    ],
)
def test_it_agrees_with_a_circuit_of_three_phases(env_id, converter, point, kind):
    env = gym.make(env_id, converter=converter)
    actions = iter(np.random.default_rng(0).uniform(-0.5, 0.5, (999, *env.action_space.shape)))
    episode = play(env, lambda _: next(actions), fault(0.13, 0.2, fault_type=kind, **point))
    infos = episode.infos[1:21]
    applied = [[one.get(f"applied_{n}", 0) for n in ("jump", "power", "voltage")] for one in infos]
    circuit = three_phase.Circuit(**converter, **point)
    for name, expected in circuit.run(three_phase.faulted(kind, 0.2), 0.13, applied).items():
        tolerance = 3e-5 if name == "delta_omega" else 2e-3
        np.testing.assert_allclose(
            [one[name] for one in infos], expected, 0, tolerance, err_msg=name
        )


@pytest.mark.parametrize(
    ("limiter", "whole", "expected"),
    [
        ("inductive", False, (0.139, 0.208, 0.343, 0.181)),
        ("inductive", True, (0.189, 0.288, 0.547, 0.248)),
        ("resistive", True, (0.064, 0.067, 0.112, 0.074)),
    ],
)
def test_clearing_times_of_a_separate_simulation(limiter, whole, expected):
    config = {"converter": {"limiter": limiter} | (LOOPS if whole else {})}
    config["grid"] = {"x_over_r": 5 if whole else math.inf}
    found = [
        critical_clearing_times(["original"], RIDE, config=config, fault_type=kind).cct.item()
        for kind in TYPES
    ]
    assert found == pytest.approx(expected, abs=0.002)


sources = st.fixed_dictionaries(
    {
        "voltage": st.floats(0, 1.3),
        "phase": st.floats(-2, 2),
        "negative_voltage": st.floats(0, 0.6),
        "negative_phase": st.floats(-math.pi, math.pi),
    }
)
points = st.fixed_dictionaries(
    {"reactance": st.floats(0.16, 1), "p_ref": st.floats(-0.6, 0.6), "x_over_r": st.floats(1, 50)}
)
limiters = st.sampled_from(["inductive", "resistive"])


def first_steps(limiter, source, point):
    env = gym.make(RIDE, converter=LOOPS | {"limiter": limiter}, **EXACT)
    event = {"time": [0]} | {name: [value] for name, value in source.items()}
    try:
        steps = [env.reset(options={"event": event, **point})]
    except ValueError as error:
        assume("no equilibrium" not in str(error))
        raise
    return steps + [env.step([0.3, -0.5])[::4] for _ in range(5)]


@given(limiters, sources, points)
def test_no_phase_exceeds_the_limit_and_the_power_balances_with_the_losses(limiter, source, point):
    own = {name: point[name] for name in ("reactance", "x_over_r")}
    circuit = three_phase.Circuit(limiter, **own)
    negative = source["negative_voltage"] * np.exp(1j * source["negative_phase"])
    phases = source["voltage"] * three_phase.BALANCED + negative * three_phase.BALANCED.conj()
    line = (point["reactance"] - 0.16) * (1j + 1 / point["x_over_r"])
    for seen, info in first_steps(limiter, source, point):
        expected = circuit.solve(info["theta"], info["internal_voltage"], phases)
        assert {name: info[name] for name in expected} == pytest.approx(expected, abs=1e-6)
        assert info["current"] <= 1.2 + 1e-9
        assert (seen[2] == 0) == (info["current"] > 1.2 - 1e-9)

        # With the current that it reports, the source takes the terminal's power less I² R.
        drops = info["internal_voltage"] * np.exp(1j * info["theta"]) - source["voltage"], -negative
        largest = abs(
            drops[0] * three_phase.BALANCED + drops[1] * three_phase.BALANCED.conj()
        ).max()
        assume(largest > 1e-3)
        squared, total = (largest / info["current"]) ** 2, line + 0.16j
        if limiter == "inductive":
            total = complex(total.real, math.sqrt(squared - total.real**2))
        else:
            total = complex(math.sqrt(max(squared - total.imag**2, 0)), total.imag)
        currents = np.array(drops) / total
        taken = (np.array([source["voltage"], negative]) @ currents.conj()).real
        losses = line.real * np.sum(abs(currents) ** 2)
        assert info["power"] == pytest.approx(taken + losses, abs=1e-5)


@given(limiters, sources, points)
def test_turning_the_negative_sequence_by_120_degrees_changes_nothing(limiter, source, point):
    turned = source | {"negative_phase": source["negative_phase"] + 2 * math.pi / 3}
    both = (first_steps(limiter, one, point) for one in (source, turned))
    for (_, info), (_, other) in zip(*both, strict=True):
        assert other == pytest.approx(info, abs=1e-6)


def test_the_negative_sequence_ramps_in_size_and_the_shorter_way_round():
    def power(**columns):
        event = {"time": np.linspace(0, 0.2, len(columns["negative_phase"]))} | columns
        episode = play(gym.make(RIDE), [0, 0], {"event": event, **PAPERS_POINT})
        return episode.column("power")[:12]

    fine = power(negative_voltage=np.linspace(0.2, 0.4, 99), negative_phase=np.linspace(2.5, 4, 99))
    wrapped = power(negative_voltage=[0.2, 0.4], negative_phase=[2.5, 4 - 2 * math.pi])
    np.testing.assert_allclose(wrapped, fine, atol=5e-4)
    assert np.ptp(fine) > 0.05


@pytest.mark.parametrize(
    ("columns", "power", "internal"),
    [
        ({"voltage": [0.93]}, 0.871, None),
        ({"voltage": [0.8], "reactance": [0.3], "frequency_offset": [0.9]}, 0.371, 1.1),
        ({"frequency_offset": [-0.5]}, 1.0, None),
        ({"negative_voltage": [0.05], "reactance": [0.6]}, 0.871, None),
    ],
)
def test_it_comes_to_rest_at_the_equilibrium_of_the_whole_model(columns, power, internal):
    own = LOOPS | {"e_max": 1.1, "i_max": 1.4}
    env = gym.make(RIDE, converter=own, grid={"x_over_r": 4}).unwrapped
    _, before = env.reset(options={"event": {"time": [1.0]} | columns, **PAPERS_POINT})
    infos = [env.step([0, 0])[-1] for _ in range(500)]
    assert infos[40] | {"time": 0} == pytest.approx(before, abs=1e-8)
    last = infos[-1]
    assert last["is_success"]
    assert last["theta"] == pytest.approx(last["theta_ref"], abs=1e-5)
    assert last["power"] == pytest.approx(power, abs=1e-4)
    assert last["delta_omega"] == pytest.approx(
        columns.get("frequency_offset", [0])[0] / 60, abs=1e-6
    )
    held = [one["terminal_voltage"] + 0.05 * one["reactive_power"] for one in (before, last)]
    if internal:
        assert last["internal_voltage"] == pytest.approx(internal)
    else:
        assert held[1] == pytest.approx(held[0], abs=1e-6)


def test_the_short_circuit_ratio_is_the_size_of_the_grids_own_impedance():
    assert gym.make(STRONG, grid={"scr": 4}).unwrapped.grid.reactance == pytest.approx(0.41)
    assert analysis.equilibrium_angle(grid=Grid(scr=4)) == pytest.approx(math.asin(0.871 * 0.41))
    for env, options in (
        (gym.make(RIDE, grid=Grid(scr=2.5, x_over_r=3), converter={"coupling": 0.1}), {}),
        (gym.make(SUPPORT, grid={"scr": 2.5}, converter={"coupling": 0.1}), {}),
        (gym.make(SUPPORT, converter={"coupling": 0.1}), {"scr": 2.5}),
    ):
        for seed in range(3):
            env.reset(seed=seed, options=options)
            drawn = env.unwrapped.scenario
            assert abs((drawn.reactance - 0.1) * (1j + 1 / drawn.x_over_r)) == pytest.approx(0.4)


def test_only_powers_within_the_limits_are_drawn():
    env = gym.make_vec(RIDE, 300, converter={"p_min": 0, "p_max": 0.6})
    p_ref = env.reset(seed=0)[0][:, 5]
    assert 0.3 < p_ref.min() < 0.32
    assert 0.58 < p_ref.max() <= 0.6


@pytest.mark.parametrize(
    "kwargs", [{"converter": {"limiter": "fixed_angle"}}, {"plant": "detailed"}]
)
def test_a_plant_without_sequences_takes_the_positive_one_and_says_so(kwargs):
    env = gym.make(RIDE, **kwargs)
    with pytest.warns(UserWarning, match="only the positive sequence"):
        unbalanced = play(env, [0, 0], fault(0.1, 0.2, fault_type="line_line", **PAPERS_POINT))
    assert unbalanced.total == pytest.approx(
        play(env, [0, 0], fault(0.1, 0.6, **PAPERS_POINT)).total
    )
    with pytest.raises(ValueError, match="cannot follow x_over_r = 5"):
        env.reset(options={"x_over_r": 5})


@pytest.mark.parametrize(
    ("env_id", "kwargs", "message"),
    [
        (
            RIDE,
            {"converter": {"e_min": 1.2}},
            "e_min = 1.2 must be less than converter.e_max = 1.15",
        ),
        (RIDE, {"converter": {"p_min": 1, "p_max": 0.5}}, "p_min = 1 must be less than .* 0.5"),
        (RIDE, {"converter": {"p_max": math.nan}}, "p_max must be a finite number"),
        (
            RIDE,
            {"converter": {"p_ref": 0.9, "p_max": 0.8}},
            "p_ref = 0.9 is outside .*p_max = 0.8",
        ),
        (RIDE, {"converter": {"p_min": 0.95}}, "outside the power limits"),
        (RIDE, {"converter": {"v_ref": 1.2, "voltage_gain": 5}}, "v_ref = 1.2.*e_max = 1.15"),
        (RIDE, {"converter": {"voltage_gain": -1}}, "voltage_gain must be at least 0"),
        (RIDE, {"converter": {"voltage_droop": 5}}, "voltage_droop must be at most 1.* not %"),
        (RIDE, {"grid": {"scr": 3, "reactance": 0.46}}, "either grid.scr = 3 or grid.reactance"),
        (RIDE, {"grid": {"scr": 0}}, "grid.scr must be positive"),
        (RIDE, {"grid": {"x_over_r": -2}}, "grid.x_over_r must be positive"),
        (
            RIDE,
            {"grid": {"scr": 0.9, "x_over_r": 1}, "converter": {"p_ref": -0.8}},
            "with x_over_r = 1",
        ),
        (RIDE, {"converter": LOOPS | {"limiter": "fixed_angle"}}, "cannot follow converter.volt"),
        (RIDE, {"plant": "detailed", "grid": {"x_over_r": 5}}, "detailed plant cannot follow grid"),
        (RIDE, {"limits": {"voltage": 0.1}}, "limits.voltage has no effect"),
        (STRONG, {"converter": {"p_max": 1}}, "no converter.p_max = 1: GFMRideThrough-v0"),
        (STRONG, {"grid": {"x_over_r": 5}}, "no grid.x_over_r = 5: GFMRideThrough-v0"),
        (SUPPORT, {"plant": "detailed"}, "the detailed plant cannot follow"),
        (SUPPORT, {"converter": Converter()}, "'fixed_angle' cannot follow"),
        (SUPPORT, {"reward": {"angle": 2}}, "reward.angle has no effect"),
    ],
)
def test_bad_settings_are_refused(env_id, kwargs, message):
    with pytest.raises(ValueError, match=message):
        gym.make(env_id, **kwargs)


@pytest.mark.parametrize(
    ("env_id", "options", "message"),
    [
        (RIDE, {"fault_type": "line-line"}, "Did you mean 'line_line'"),
        (RIDE, {"fault_type": "line_line", "event": {"time": [0]}}, "an event or fault_type"),
        (RIDE, {"scr": 3, "reactance": 0.5}, "either scr = 3 or reactance = 0.5"),
        (RIDE, {"event": {"time": [0], "negative_voltage": [40]}}, "at most 2"),
        (SUPPORT, {"p_ref": 1.15}, "p_ref = 1.15 is outside the power limits"),
        (STRONG, {"fault_type": "line_line"}, "fault_type.*GFMRideThrough-v0"),
    ],
)
def test_bad_options_are_refused(env_id, options, message):
    with pytest.raises(ValueError, match=message):
        gym.make(env_id).reset(options=options)


def test_the_papers_formulas_refuse_what_they_lack():
    with pytest.raises(ValueError, match=r"no grid\.x_over_r = 5"):
        analysis.saturation_angle(grid=Grid(x_over_r=5))


def test_the_oracle_follows_unbalance_and_resistance_and_declines_the_loops():
    event = {"time": [0, 0.3, 0.3], "voltage": [0.6, 0.6, 1], "negative_voltage": [0.4, 0.4, 0]}
    study = {"env_id": RIDE, "events": {"line to line": event}}
    with warnings.catch_warnings(action="ignore"):
        results = compare(["pd", "ppo", "freeze"], config={"grid": {"x_over_r": 4}}, **study)
    assert results.episodes["regret"].min() > -1e-3
    looped = compare(["pd"], config={"converter": LOOPS}, **study)
    assert looped.episodes["regret"].isna().all()
    assert "cannot follow a converter whose voltage moves" in " ".join(repr(looped).split())
    with pytest.raises(ValueError, match="cannot follow"):
        gfm_agents.make("oracle", gym.make(RIDE, converter={"p_max": 1.0}))


def test_the_power_limits_hold_a_converter_that_would_lose_synchronism():
    options = {"event": {"time": [0, 0.5, 3.5, 4.5], "frequency_offset": [0, -0.7, -0.7, 0]}}
    options |= PAPERS_POINT
    free, limited = (gym.make(RIDE, converter=own) for own in ({}, {"p_max": 0.95}))
    assert not play(free, idle(free), options).recovered
    episode = play(limited, idle(limited), options)
    assert episode.recovered
    assert episode.column("power")[150:175] == pytest.approx(0.95, abs=0.002)
