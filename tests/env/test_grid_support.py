"""The grid-support task: what it wants, pays, observes and draws."""

import math

import gymnasium as gym
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import gfm_env
from support import EXACT, PAPERS_POINT, RIDE, SUPPORT, fault, play

POINT = PAPERS_POINT | {"x_over_r": 5.0}


def event(**columns):
    return {"event": columns, **POINT}


@pytest.mark.parametrize(("inertia", "droop", "hertz"), [(2, 0.03, 60), (0.3, 0.01, 50)])
def test_the_wanted_power_is_that_of_an_ideal_source(inertia, droop, hertz):
    columns = {
        "time": [0, 0.13, 0.13, 0.5, 0.9],
        "voltage": [0.6, 0.6, 1.1, 1.1, 1],
        "phase": [0.2, 0.2, -0.1, 0.1, 0.1],
        "frequency_offset": [0, 0, 0, -0.3, 0.2],
        "reactance": [0.46, 0.46, 0.7, 0.7, 0.7],
    }
    env = gym.make(SUPPORT, converter={"inertia": inertia, "droop": droop, "frequency": hertz})
    episode = play(env, [0, 0, 0], event(**columns) | {"p_ref": 0.6})

    def source(time, name):
        return np.interp(time, columns["time"], columns[name])

    def rates(time, state):
        delta, speed, drift = state
        power = (delta - source(time, "phase") - drift) / 0.46
        offset = 2 * math.pi * source(time, "frequency_offset")
        return 2 * math.pi * hertz * speed, (-power - speed / droop) / (2 * inertia), offset

    time = episode.column("time")
    delta, _, drift = solve_ivp(
        rates, (0, time[-1]), [0, 0, 0], t_eval=time, rtol=1e-8, atol=1e-10
    ).y
    power = 0.6 + (delta - source(time, "phase") - drift) / 0.46
    expected = source(time, "voltage").clip(max=1) * power.clip(-1, 1)
    assert len(time) == 146
    assert power.max() > 1
    np.testing.assert_allclose(episode.column("wanted_power"), expected, atol=1e-3)


def test_reward_and_cost():
    env = gym.make(SUPPORT)
    episode = play(env, [-0.1, -0.3, -0.6], fault(0.2, 0.3, fault_type="line_line", **POINT))
    power, wanted, voltage, reactive, current, cost = (
        episode.column(name)[1:]
        for name in "power wanted_power terminal_voltage reactive_power current cost".split()  # noqa: SIM905
    )
    lack = (np.minimum(1, 2 * (1 - voltage)) - reactive / voltage).clip(min=0) * (voltage < 0.9)
    assert lack.max() > 0.1
    np.testing.assert_allclose(episode.rewards, -((power - wanted) ** 2) - lack**2, atol=1e-12)
    np.testing.assert_allclose(cost, (current**2 - 1).clip(min=0) / 0.44, atol=1e-9)
    assert (cost.max(), cost.min()) == pytest.approx((1, 0))


def test_a_slip_costs_every_step_that_was_left():
    episode = play(gym.make(SUPPORT), [0, 0, 0], fault(1.0, **POINT))
    assert episode.rewards[-1] == -1000
    assert episode.infos[-1]["cost"] == 150 - (len(episode.rewards) - 1)


def test_a_limit_at_the_rating_costs_nothing():
    env = gym.make(SUPPORT, converter={"i_max": 1.0})
    assert not play(env, [0, 0, 0], fault(0.1, **POINT | {"p_ref": 0.5})).column("cost").any()


@pytest.mark.parametrize("delay", [0, 2])
def test_the_observation_starts_with_that_of_ride_through(delay):
    env = gym.make(SUPPORT, action_delay=delay)
    twin = gym.make(RIDE, action_delay=delay, converter=vars(env.unwrapped.converter))
    options = fault(0.3, 0.1, fault_type="two_line_ground", impedance_error=0.05, **POINT)
    for one in (env, twin):
        one.reset(seed=3, options=options)
    for step in range(8):
        action = [0.1 * step, -0.3]
        seen, *_, info = env.step([*action, 0])
        expected = twin.step(action)[0]
        assert seen.shape == (11 + 3 * delay,)
        np.testing.assert_allclose(seen[: len(expected)], expected, atol=1e-6)
    assert seen[len(expected) + 1] == pytest.approx(info["internal_voltage"])


def test_it_observes_the_negative_sequence_and_the_pending_voltage():
    env = gym.make(SUPPORT, action_delay=2, **EXACT)
    seen, info = env.reset(options=event(time=[0], negative_voltage=[0.05]))
    assert seen[-4] == pytest.approx(0.16 * info["negative_current"])
    env.step([0, 0, 0.25])
    assert env.step([0, 0, -2])[0][-2:].tolist() == [0.25, -1]


@pytest.mark.parametrize(
    ("voltage", "asked", "applied", "internal"),
    [
        (0.97, -1, 0, 1),
        (0.3, -1, -0.3, 0.7),
        (0.3, 0.2, 0.06, 1.06),
        (0.3, 1, 0.3, 1.15),
        (1.4, -0.1, -0.03, 0.97),
    ],
)
def test_the_third_action_moves_e_for_one_step_and_within_its_bounds(
    voltage, asked, applied, internal
):
    own = {"voltage_gain": 0, "i_max": 2}
    env = gym.make(SUPPORT, action_delay=0, converter=own)
    env.reset(options=event(time=[0, 1], voltage=[voltage] * 2))
    info = env.step([0, 0, asked])[-1]
    assert (info["applied_voltage"], info["internal_voltage"]) == pytest.approx((applied, internal))
    assert env.step([0, 0])[-1]["internal_voltage"] == 1


def test_the_distribution():
    env = gym.make_vec(SUPPORT, 4000)
    env.reset(seed=0)
    simulator = env.unwrapped._simulator
    drawn = [simulator.describe(record) for record in simulator.scenarios]
    ratios = np.log([one.x_over_r for one in drawn])
    quartiles = np.log(2) + np.log(10) * np.linspace(0, 1, 5)
    np.testing.assert_allclose(np.quantile(ratios, np.linspace(0, 1, 5)), quartiles, atol=0.09)
    sags = [one.event for one in drawn if one.event.voltage[0] < 1]
    shares = [
        round(e.negative_voltage[0] / (1 - e.voltage[0]) * math.cos(e.negative_phase[0]), 6)
        for e in sags
    ]
    kinds, counts = np.unique(shares, return_counts=True)
    assert kinds.tolist() == [-1, 0, 0.5, 1]
    np.testing.assert_allclose(counts / len(sags), 0.25, atol=0.03)
    assert len(sags) / len(drawn) == pytest.approx(0.6, abs=0.03)


def test_a_drawn_scenario_can_be_given_again():
    env = gym.make(SUPPORT)
    for seed in range(6):
        drawn = play(env, [-0.2, -0.3, 0.2], seed=seed).total
        assert play(env, [-0.2, -0.3, 0.2], env.unwrapped.scenario.options, seed).total == drawn


def test_it_has_a_pettingzoo_form_and_a_picture():
    env = gfm_env.parallel_env(SUPPORT, render_mode="rgb_array")
    env.reset(seed=0)
    seen, *_ = env.step({"converter": np.zeros(3)})
    assert seen["converter"].shape == (14,)
    assert env.render().std() > 0
