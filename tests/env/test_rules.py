"""Actions, reward, ends of an episode, and imperfections."""

import math

import gymnasium as gym
import numpy as np
import pytest

from support import STRONG, VARIED, WEAK, fault, play

THETA_EQ = math.asin(0.871 * 0.46)


def started(theta, delta_omega=0.0, **kwargs):
    env = gym.make(STRONG, **kwargs)
    env.reset(options={"state": (theta, delta_omega), "post_fault_voltage": 1.0})
    return env


@pytest.mark.parametrize(
    ("theta", "zone", "penalty", "cost"),
    [
        (-0.3, "orange", 1, 1),
        (0.3, "green", 0, 0),
        (1.0, "light_yellow", 0.1, 0),
        (2.0, "full_yellow", 1, 1),
    ],
)
def test_reward_in_each_zone(theta, zone, penalty, cost):
    _, reward, _, _, info = started(theta).step([0, 0])
    assert (info["zone"], info["cost"]) == (zone, cost)
    assert reward == pytest.approx(-((info["theta"] - THETA_EQ) ** 2) - penalty)


def test_weights_are_configurable():
    _, reward, _, _, info = started(1.0, reward={"angle": 2, "light_yellow": 5}).step([0, 0])
    assert reward == pytest.approx(-2 * (info["theta"] - THETA_EQ) ** 2 - 5)


@pytest.mark.parametrize(
    ("action", "applied"),
    [([-0.5, 0.4], (-0.05, 0.6)), ([0.5, -1], (0, -1.5)), ([-7, np.inf], (-0.1, 1.5))],
)
def test_action_is_scaled_and_clipped_and_the_jump_only_falls(action, applied):
    info = started(1.0).step(action)[-1]
    assert (info["applied_jump"], info["applied_power"]) == pytest.approx(applied)


def test_action_is_ignored_in_normal_mode():
    assert started(0.5).step([-1, -1])[-1] == started(0.5).step([0, 0])[-1]


@pytest.mark.parametrize("delay", [1, 3])
def test_a_delayed_action_takes_effect_that_many_steps_later(delay):
    env = started(1.5, action_delay=delay)
    powers = [env.step([0, -step / 10])[-1]["applied_power"] for step in range(1, 6)]
    assert powers == pytest.approx(([0] * delay + [-0.15, -0.3, -0.45, -0.6])[:5])


def test_a_survivor_is_truncated_after_100_steps():
    episode = play(gym.make(STRONG).unwrapped, [-1, -1], fault(0.45))
    assert len(episode.rewards) == 100
    assert not episode.infos[0]["is_success"]
    assert episode.recovered
    assert episode.infos[-1]["time"] == pytest.approx(2)


def test_surviving_in_saturation_is_no_success():
    def hover(observation):
        return [0, np.clip(0.2 - 2 * (observation[0] - 1) - 0.3 * observation[1], -1, 1)]

    episode = play(gym.make(STRONG), hover, fault(0.25))
    assert (len(episode.rewards), episode.recovered) == (100, False)


@pytest.mark.parametrize("options", [fault(0.9), fault(0.9, phase_jump=-1.0), {"state": (-1.6, 0)}])
def test_failure_before_the_first_step_terminates_it(options):
    episode = play(gym.make(STRONG), [-1, -1], options)
    assert episode.rewards == [-1000]
    assert not episode.recovered


def test_without_a_current_limit_the_episode_fails_at_pi():
    env = started(2.6, converter={"i_max": 100})
    assert not env.step([0, 0])[2]
    assert started(3.13, 0.006, converter={"i_max": 100}).step([0, 0])[2]


def test_phase_jump_adds_to_the_angle_at_clearing():
    env = gym.make(STRONG)
    plain, jumped = (env.reset(options=fault(0.3, phase_jump=jump))[1] for jump in (0, 0.2))
    assert jumped["theta"] - plain["theta"] == pytest.approx(0.2)


def test_noise_has_the_given_deviation_and_leaves_mode_and_state_alone():
    noisy = gym.make_vec(STRONG, 4000, observation_noise=0.02).reset(seed=0)
    clean = gym.make_vec(STRONG, 4000).reset(seed=0)
    error = noisy[0] - clean[0]
    np.testing.assert_allclose(error.std(axis=0), [0.02, 0.02, 0, 0.02], atol=1e-3)
    np.testing.assert_allclose(error.mean(axis=0), 0, atol=1e-3)
    assert abs(np.corrcoef(error[:, 0], error[:, 1])[0, 1]) < 0.05
    np.testing.assert_array_equal(noisy[1]["theta"], clean[1]["theta"])


@pytest.mark.parametrize(
    ("env_id", "ranges"),
    [
        (STRONG, {"fault_duration": (0.1, 0.75), "post_fault_voltage": (0.95, 1.05)}),
        (WEAK, {"fault_duration": (0.1, 0.45), "post_fault_voltage": (0.98, 1.05)}),
        (
            VARIED,
            {
                "reactance": (0.3, 1.06),
                "p_ref": (0.4, 0.9),
                "phase_jump": (-0.4364, 0.4364),
                "impedance_error": (-0.1, 0.1),
            },
        ),
    ],
)
def test_scenarios_fill_the_ranges_of_the_task(env_id, ranges):
    env, scenarios = gym.make(env_id), []
    for seed in range(500):
        env.reset(seed=seed)
        scenarios.append(env.unwrapped.scenario.options)
    for name, (low, high) in (ranges | {"fault_voltage": (0.05, 0.3)}).items():
        values, margin = [scenario[name] for scenario in scenarios], 0.03 * (high - low)
        assert low <= min(values) < low + margin
        assert high - margin < max(values) <= high


def test_a_seed_keeps_meaning_the_same_scenario():
    """Stored results and the suites rest on this. The values are SplitMix64's, worked out here."""

    def bits(key, index):
        z = (key + (index + 1) * 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        return z ^ z >> 31

    env = gym.make(STRONG)
    env.reset(seed=7)
    share = bits(bits(7, 2), 0) / 2**64
    assert env.unwrapped.scenario.fault_duration == pytest.approx(0.1 + 0.65 * share, abs=1e-12)


def test_varied_task_appends_the_estimates_and_the_pending_action():
    env = gym.make(VARIED)
    observation, _ = env.reset(options={"reactance": 0.5, "p_ref": 0.6, "impedance_error": 0.1})
    np.testing.assert_allclose(observation[4:], [0.55, 0.6, 0, 0], atol=1e-7)
    np.testing.assert_allclose(env.step([-0.25, 3])[0][6:], [-0.25, 1])


def test_a_keyword_pins_what_the_varied_task_would_draw():
    env = gym.make(VARIED, grid={"reactance": 0.7}, impedance_error=0.0)
    observations = np.array([env.reset(seed=seed)[0] for seed in range(5)])
    np.testing.assert_allclose(observations[:, 4], 0.7)
    assert len(set(observations[:, 5])) == 5
