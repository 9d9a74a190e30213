"""Errors name the field and the cause, and change nothing."""

import gymnasium as gym
import numpy as np
import pytest

from gfm_env import Converter, Grid
from support import DETAILED, STRONG, WEAK


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
@pytest.mark.parametrize(
    ("kwargs", "message"),
    [
        ({"frameskip": 1}, "unexpected keyword argument 'frameskip'"),
        ({"converter": {"limiter": "circular"}}, "unknown converter.limiter 'circular'"),
        ({"converter": {"p_ref": -0.5}}, "p_ref must be at least 0, .* GFMRideThrough-v0 takes it"),
        ({"converter": {"beta": -1.573}}, "at least -1.5708, got -1.573"),
        ({"action_dealy": 1}, "'action_dealy'. Did you mean 'action_delay'"),
        ({"converter": {"inertai": 2}}, "'inertai'. Did you mean 'inertia'"),
        ({"converter": {"inertia": -1}}, "converter.inertia must be positive, got -1"),
        ({"converter": {"droop": float("nan")}}, "converter.droop must be a finite number"),
        ({"converter": {"beta": -45}}, "converter.beta must be at least .* got -45"),
        ({"converter": {"i_max": 0.8}}, "no equilibrium .* more current than i_max = 0.8"),
        ({"grid": {"reactance": 1.3}}, "no equilibrium .* reactance = 1.3: the line carries"),
        ({"grid": {"reactance": "0.5"}}, "grid.reactance must be a number, got '0.5'"),
        ({"grid": Converter()}, "grid must be a Grid or a dict"),
        ({"limits": {"omega_max": 1.0066}}, "limits.omega_max .*a deviation"),
        ({"reward": {"failure": -1000}}, "reward.failure .* penalties"),
        ({"ride_through": "frequency"}, "Did you mean 'frequency_bound'"),
        ({"action_delay": 0.5}, "action_delay must be a whole number"),
        ({"observation_noise": -1}, "observation_noise must be at least 0"),
        ({"forced_saturation": False}, "forced_saturation belongs to the detailed plant"),
    ],
)
def test_bad_keywords(make, kwargs, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make(STRONG, **kwargs)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fault_duraton": 0.1}, "Did you mean 'fault_duration'"),
        ({"fault_duration": 450}, r"fault_duration must be at most 10, got 450 \(in s, not ms\)"),
        ({"fault_voltage": float("nan")}, "fault_voltage must be a finite number"),
        ({"post_fault_voltage": 0.3}, "no equilibrium .* post_fault_voltage = 0.3"),
        ({"state": 1.0}, "state must be a pair"),
        ({"state": (1.0, 2.5)}, "delta_omega .*in p.u., not rad/s"),
    ],
)
def test_bad_options_leave_the_episode_running(options, message):
    env, twin = gym.make(STRONG), gym.make(STRONG)
    env.reset(seed=0), twin.reset(seed=0)
    with pytest.raises(ValueError, match=message):
        env.unwrapped.reset(seed=1, options=options)
    np.testing.assert_array_equal(env.step([-1, 0])[0], twin.step([-1, 0])[0])
    np.testing.assert_array_equal(env.reset()[0], twin.reset()[0])


@pytest.mark.parametrize(
    ("action", "message"),
    [([np.nan, 0], "NaN"), ([0], "shape"), ([[0, 0]], "shape"), ("go", "numbers"), (None, "shape")],
)
def test_bad_actions_leave_the_state_untouched(action, message):
    env, twin = (gym.make(STRONG, action_delay=1).unwrapped for _ in range(2))
    for one in (env, twin):
        one.reset(seed=0)
        one.step([-1, -1])
    with pytest.raises(ValueError, match=message):
        env.step(action)
    assert env.step([0, 0])[-1] == twin.step([0, 0])[-1]


def test_nan_in_one_copy_names_it_and_moves_none():
    env = gym.make_vec(STRONG, 100)
    env.reset(seed=0)
    actions = np.zeros((100, 2))
    actions[70, 1] = np.nan
    with pytest.raises(ValueError, match="environment 70 contains NaN"):
        env.step(actions)
    assert (env.step(np.zeros((100, 2)))[-1]["time"] == 0.02).all()


def test_batch_size_has_a_limit():
    with pytest.raises(ValueError, match="num_envs must be a whole number from 1 to 4,000,000"):
        gym.make_vec(STRONG, 10**9)


def test_losses_can_leave_the_detailed_plant_without_an_equilibrium():
    options = {"reactance": 1.06, "p_ref": 0.884, "post_fault_voltage": 0.95}
    gym.make(STRONG).reset(options=options)
    with pytest.raises(ValueError, match=r"no equilibrium .* with losses"):
        gym.make(DETAILED).reset(options=options)


def test_a_dict_overrides_the_task_and_a_dataclass_replaces_it():
    assert gym.make(WEAK, grid={}).unwrapped.grid.reactance == 1.06
    assert gym.make(WEAK, grid=Grid()).unwrapped.grid.reactance == 0.46


def test_a_bound_may_be_written_in_rounded_form():
    env = gym.make(STRONG, converter={"beta": -1.5708}, limits={"jump": 3.1416})
    env.reset(options={"phase_jump": -3.1416})
    assert env.unwrapped.scenario.phase_jump == -3.1416
