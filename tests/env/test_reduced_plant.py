"""The reduced plant against a SciPy solution that shares no code with it."""

import math
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from support import PAPER_CASES, STRONG, WEAK, fault, play


@dataclass
class Reference:
    p_ref: float
    v_ref: float
    inertia: float
    droop: float
    i_max: float
    beta: float
    frequency: float
    reactance: float
    ride_through: str

    def saturated(self, theta, v_g):
        drop_squared = self.v_ref**2 + v_g**2 - 2 * self.v_ref * v_g * math.cos(theta)
        return drop_squared >= (self.reactance * self.i_max) ** 2

    def advance(self, state, duration, v_g, change=0.0, faulted=False):
        bounded = self.ride_through == "frequency_bound"
        low, high = (-0.02, 0.0066) if bounded else (-np.inf, np.inf)

        def rates(_, state):
            theta, omega = state[0], min(max(state[1], low), high)
            power = normal = self.v_ref * v_g * math.sin(theta) / self.reactance
            reference = self.p_ref + change
            if self.saturated(theta, v_g):
                power = self.i_max * v_g * math.cos(theta + self.beta)
                if faulted and self.ride_through == "compensation":
                    reference -= normal - power
            rate = (reference - power - omega / self.droop) / (2 * self.inertia)
            held = omega >= high if rate > 0 else omega <= low
            return 2 * math.pi * self.frequency * omega, 0.0 if held else rate

        end = solve_ivp(rates, (0, duration), state, rtol=1e-9, atol=1e-11, max_step=0.005).y[:, -1]
        return end[0], min(max(end[1], low), high)

    def angles(self, options, actions):
        state = math.asin(self.p_ref * self.reactance / self.v_ref), 0.0
        state = self.advance(state, options["fault_duration"], options["fault_voltage"], 0.0, True)
        theta, omega = state[0] + options["phase_jump"], state[1]
        v_g, angles = options["post_fault_voltage"], [theta]
        for jump, power in actions:
            if not self.saturated(theta, v_g):
                jump = power = 0.0
            theta, omega = self.advance((theta + 0.1 * min(jump, 0), omega), 0.02, v_g, 1.5 * power)
            angles.append(theta)
        return angles


def recovering_episode(random):
    """Random parameters, a random fault and noisy actions, drawn until the converter recovers."""
    while True:
        converter = {
            "p_ref": random.uniform(0.3, 0.9),
            "v_ref": random.uniform(0.97, 1.05),
            "inertia": math.exp(random.uniform(math.log(0.3), math.log(6))),
            "droop": random.uniform(0.01, 0.06),
            "i_max": random.uniform(1.1, 1.6),
            "beta": random.uniform(-1.2, -0.3),
            "frequency": random.choice([50.0, 60.0]),
        }
        reactance = random.uniform(0.2, 1.0)
        ride_through = str(random.choice(["frequency_bound", "none", "compensation"]))
        options = {
            "fault_duration": random.uniform(0.05, 0.7),
            "fault_voltage": random.choice([0.0, random.uniform(0, 0.7)]),
            "post_fault_voltage": random.uniform(0.97, 1.05),
            "phase_jump": random.uniform(-0.3, 0.3),
        }
        actions = np.clip(random.normal(-0.5, 0.7, (100, 2)), -1, 1)
        env = gym.make(
            STRONG, converter=converter, grid={"reactance": reactance}, ride_through=ride_through
        )
        remaining = iter(actions)
        episode = play(env, lambda _, remaining=remaining: next(remaining), options)
        if episode.recovered and (episode.observations[:, 2] == 0).any():
            reference = Reference(**converter, reactance=reactance, ride_through=ride_through)
            return episode.column("theta"), reference.angles(options, actions)


@pytest.mark.parametrize("seed", range(40))
def test_angle_agrees_with_scipy_over_random_parameters(seed):
    ours, theirs = recovering_episode(np.random.default_rng(seed))
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=3e-3)


@pytest.mark.parametrize(("env_id", "theta"), [(STRONG, 1.4874), (WEAK, 1.7547)])
def test_state_at_clearing(env_id, theta):
    observation, _ = gym.make(env_id).reset(options=PAPER_CASES[env_id])
    np.testing.assert_allclose(observation, [theta, 0.0066 * 120 * math.pi, 0, 1], atol=1e-3)


def test_energy_is_conserved_without_damping_and_current_limit():
    env = gym.make(STRONG, converter={"droop": 1e12, "i_max": 1e9}, ride_through="none")
    episode = play(env, [0, 0], {"state": (1.2, 0.0), "post_fault_voltage": 1.0})
    theta, omega = episode.column("theta"), episode.column("delta_omega")
    energy = 2 * 120 * math.pi * omega**2 - 0.871 * theta - np.cos(theta) / 0.46
    assert np.ptp(theta) > 1
    assert np.ptp(energy) < 1e-3


def test_free_acceleration_at_zero_voltage():
    env = gym.make(STRONG, converter={"droop": 1e12, "frequency": 50}, ride_through="none")
    _, info = env.reset(options=fault(0.1, 0.0))
    rate = 0.871 / 4
    assert info["delta_omega"] == pytest.approx(rate * 0.1)
    assert info["theta"] == pytest.approx(math.asin(0.871 * 0.46) + 100 * math.pi * rate * 0.01 / 2)


def test_frequency_bound_has_no_wind_up():
    env = gym.make(STRONG)
    env.reset(options=fault(0.7))
    _, _, _, _, info = env.step([0, -1])
    assert info["delta_omega"] < 0.0066 - 0.004


def test_passing_the_zero_crossing_between_two_observations_fails():
    env = gym.make(STRONG, limits={"power": 4})
    env.reset(options={"state": (2.352, 0.005), "post_fault_voltage": 1.0})
    _, reward, terminated, _, info = env.step([0, -1])
    assert info["theta"] < 0.75 * math.pi
    assert (reward, terminated, info["zone"]) == (-1000, True, "red")


def test_a_stiff_power_loop_is_resolved():
    converter = {"inertia": 0.01, "droop": 0.02}
    episode = play(gym.make(STRONG, converter=converter), [-1, -1], fault(0.3))
    assert episode.recovered


def test_no_inertia_is_a_droop_behind_its_power_filter():
    with pytest.warns(UserWarning, match=r"pure droop.* H = 0.2 s"):
        env = gym.make(
            STRONG,
            converter={"inertia": 0, "droop": 0.05, "power_filter": 0.02},
            ride_through="none",
        )

    def rates(_, state):
        theta, measured = state
        return 120 * math.pi * 0.05 * (0.871 - measured), (math.sin(theta) / 0.46 - measured) / 0.02

    times = 0.02 * np.arange(20)
    expected = solve_ivp(rates, (0, 0.4), [0.3, 0.871], t_eval=times, rtol=1e-9).y[0]
    episode = play(env, [0, 0], {"state": (0.3, 0.0), "post_fault_voltage": 1.0})
    np.testing.assert_allclose(episode.column("theta")[:20], expected, atol=1e-4)
