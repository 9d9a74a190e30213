"""The agents against values from an independent SciPy model, and against the paper's outcomes."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

import gfm_agents
from gfm_env import Grid, analysis
from gfm_experiments import critical_clearing_times
from support import DETAILED, PAPER_CASES, POST_FAULT, STRONG, VARIED, WEAK, fault, play

CLASSICAL = ["original", "b", "c", "cl0", "full-effort"]
NAMES = [*CLASSICAL, "mpc", "mpc-fast", "oracle", "ppo"]


def episode(name, env_id, options, **kwargs):
    env = gfm_agents.make_env(name, env_id, **kwargs)
    return play(env, gfm_agents.make(name, env), options)


@pytest.mark.parametrize(
    ("env_id", "name", "expected"),
    [
        (STRONG, "cl0", -6.4496),
        (STRONG, "full-effort", -3.8832),
        (STRONG, "mpc", -2.885),
        (STRONG, "mpc-fast", -2.885),
        (WEAK, "cl0", -7.9749),
        (WEAK, "full-effort", -2.4885),
        (WEAK, "mpc", -1.957),
        (WEAK, "mpc-fast", -1.957),
    ],
)
def test_returns_on_the_papers_cases(env_id, name, expected):
    played = episode(name, env_id, PAPER_CASES[env_id])
    assert played.recovered
    assert played.total == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("delay", [0, 1])
@pytest.mark.parametrize("env_id", [STRONG, DETAILED])
@pytest.mark.parametrize("options", [fault(0.45), fault(0.25, reactance=1.06)])
def test_the_papers_outcomes_on_both_plants(options, env_id, delay):
    names = ["original", "b", "c", "cl0", "mpc-fast"]
    outcomes = [episode(name, env_id, options, action_delay=delay).recovered for name in names]
    assert outcomes == [False, False, False, True, True]


@pytest.mark.parametrize(
    ("env_id", "delay", "expected"),
    [
        (STRONG, 0, [0.155, 0.4, 0.295, 0.783, 0.799]),
        (STRONG, 1, [0.155, 0.4, 0.279, 0.762, 0.779]),
        (WEAK, 0, [0.053, 0.09, 0.093, 0.475, 0.492]),
        (WEAK, 1, [0.053, 0.09, 0.086, 0.455, 0.472]),
    ],
)
def test_critical_clearing_times_to_one_millisecond(env_id, delay, expected):
    config = {"imperfections": {"action_delay": delay}}
    times = critical_clearing_times(CLASSICAL, env_id, config=config)["cct"]
    np.testing.assert_allclose(times, expected, rtol=0, atol=1.001e-3)


@pytest.mark.parametrize(
    ("env_id", "delay", "expected", "tolerance"),
    [(STRONG, 0, 0.799, 0.002), (DETAILED, 1, 0.77, 0.03)],
)
def test_clearing_time_of_the_mpc(env_id, delay, expected, tolerance):
    config = {"imperfections": {"action_delay": delay}}
    (time,) = critical_clearing_times(["mpc-fast"], env_id, config=config, scan=0.02)["cct"]
    assert time == pytest.approx(expected, abs=tolerance)


def test_c_works_from_the_estimated_reactance():
    env = gfm_agents.make_env("c", impedance_error=0.1)
    action, _ = gfm_agents.make("c", env).predict([1.0, 0, 0, 1])
    normal = analysis.normal_power(1.0, grid=Grid(reactance=0.506))
    assert 1.5 * action == pytest.approx([0, analysis.saturated_power(1.0) - normal], abs=1e-6)


@pytest.mark.filterwarnings("ignore:the policy .ppo. was not trained for action_delay")
@pytest.mark.parametrize("name", NAMES)
def test_stable_baselines3_evaluates_every_agent(name):
    env = Monitor(gfm_agents.make_env(name, WEAK, action_delay=1))
    agent = gfm_agents.make(name, env)
    assert agent.ride_through == env.unwrapped.ride_through
    env.reset(seed=1)
    mean, _ = evaluate_policy(agent, env, n_eval_episodes=1)
    env.reset(seed=1)
    assert mean == pytest.approx(play(env, agent, seed=None).total, abs=1e-4)


def test_an_agent_can_be_made_for_a_vec_env():
    env = make_vec_env(STRONG, 3, seed=0, env_kwargs={"action_delay": 1})
    assert evaluate_policy(gfm_agents.make("mpc-fast", env), env, n_eval_episodes=6)[0] > -30


@pytest.mark.parametrize("env_id", POST_FAULT)
@pytest.mark.parametrize("name", [*CLASSICAL, "mpc-fast", "ppo"])
def test_a_batch_gets_the_actions_of_its_rows(name, env_id):
    env = gym.make_vec(env_id, 6)
    observations, _ = env.reset(seed=0)
    actions, _ = gfm_agents.make(name, env).predict(observations)
    single = gfm_agents.make(name, gym.make(env_id))
    assert actions in env.action_space
    np.testing.assert_allclose(actions, [single.predict(row)[0] for row in observations], atol=1e-5)


def test_wrong_names_options_and_observations_are_refused():
    env = gym.make(VARIED)
    with pytest.raises(ValueError, match="unknown agent 'mcp'"):
        gfm_agents.make("mcp", env)
    with pytest.raises(TypeError, match="takes no options, got horizon"):
        gfm_agents.make("cl0", env, horizon=1)
    with pytest.raises(ValueError, match=r"shape \(8,\) or \(n, 8\), got \(4,\)"):
        gfm_agents.make("cl0", env).predict(np.zeros(4))
    with pytest.raises(TypeError, match="expected an environment of gfm_env"):
        gfm_agents.make("cl0", gym.make("Pendulum-v1"))


@pytest.mark.parametrize("name", ["b", "c", "ppo"])
def test_an_empty_batch_gets_an_empty_batch_of_actions(name):
    agent = gfm_agents.make(name, gfm_agents.make_env(name))
    assert agent.predict(np.zeros((0, 4)))[0].shape == (0, 2)
