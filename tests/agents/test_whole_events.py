"""Agents with other limiters, and on the tasks of whole events."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import gfm_agents
import independent
from gfm_experiments import compare, tune_pd
from support import NINE, RIDE, STRONG, THIRTY_NINE, VARIED, fault, play

SEEN = [0.9, 2.0, 0, 0.8, 0.5, 0.7, 0, 0, 0.85, 0.4, 0.6]


def test_the_laws_of_freeze_and_pd():
    env = gym.make(RIDE, limits={"power": 2.0})
    assert gfm_agents.make("freeze", env).predict(SEEN)[0] == pytest.approx([0, -0.15])
    error = (0.9 - np.arcsin(0.35)) * 0.64
    expected = [-1 * error - 0.1 * 2, -0.5 * error - 0.05 * 2 + 0.8 * -0.15]
    pd = gfm_agents.make("pd", env, gains=(1, 0.1, 0.5, 0.05, 0.8))
    assert pd.predict(SEEN)[0] == pytest.approx(expected)
    with pytest.raises(ValueError, match="need the power at the terminal"):
        gfm_agents.make("pd", gym.make(STRONG))


def test_tuning_improves_on_its_start():
    gains = tune_pd(scenarios=100, trials=25)
    tuned, start = (
        compare(["pd"], RIDE, config={"pd": {"gains": one}}, regret=False)
        .leaderboard["return"]
        .item()
        for one in (gains, [7, 0.05, 2, 0.15, 0.75])
    )
    assert tuned > start


@pytest.mark.parametrize("limiter", ["inductive", "resistive"])
def test_c_and_both_mpcs_use_the_limiters_own_curve(limiter):
    env = gym.make(STRONG, converter={"limiter": limiter}, limits={"power": 3})
    power = independent.current(limiter, 0.9, 1.0, 0.46).real
    action, _ = gfm_agents.make("c", env).predict([0.9, 0, 0, 1])
    assert 3 * action[1] == pytest.approx(power - np.sin(0.9) / 0.46, abs=1e-5)
    plans = []
    for name in ("mpc", "mpc-fast"):
        (agent := gfm_agents.make(name, env)).predict([0.9, 0, 0, 1])
        plans.append(plan := agent.plans[-1])
        assert plan.delta_omega[1] == pytest.approx(
            0.005 * (0.871 + plan.power_change[0] - power), abs=1e-6
        )
    assert plans[1].objective == pytest.approx(plans[0].objective, abs=1e-3)


@pytest.mark.parametrize("limiter", ["inductive", "resistive"])
def test_the_oracle_follows_the_limiter(limiter):
    env = gym.make(STRONG, converter={"limiter": limiter})
    oracle, mpc = (
        play(env, gfm_agents.make(name, env), fault(0.4)) for name in ("oracle", "mpc-fast")
    )
    assert oracle.recovered
    assert oracle.total > mpc.total


def test_nobody_beats_the_oracle_of_whole_events_and_ppo_comes_nearest():
    results = compare(["original", "c", "freeze", "pd", "ppo"], RIDE, jobs=1)
    assert results.episodes["regret"].min() > -0.01
    assert results.leaderboard["agent"].tolist()[:2] == ["oracle", "ppo"]


@pytest.mark.parametrize("env_id", [RIDE, NINE, THIRTY_NINE])
def test_the_shipped_policy_recovers_what_freeze_and_pd_do_with_a_better_return(env_id):
    episodes = compare(
        ["freeze", "pd", "ppo"], env_id, suite="standard", regret=False, jobs=1
    ).episodes
    recovered, returns = (
        episodes.pivot(index="scenario", columns="agent", values=one)
        for one in ("recovered", "return")
    )
    assert recovered["ppo"].tolist() == recovered.any(axis=1).tolist()
    assert returns[recovered.all(axis=1)].mean().idxmax() == "ppo"


@pytest.mark.parametrize("origin", [STRONG, VARIED])
def test_a_policy_of_a_post_fault_task_runs_with_a_warning(origin):
    path = Path(gfm_agents.__file__).parent / "policies" / f"{origin}.onnx"
    with pytest.warns(UserWarning, match="trained for") as caught:
        agent = gfm_agents.make(path, gym.make(RIDE))
    assert "post-fault task" in str(caught[-1].message)
    at_home, _ = gfm_agents.make(path, gym.make(origin)).predict(
        SEEN[: 4 if origin == STRONG else 8]
    )
    assert agent.predict(SEEN)[0].tolist() == [min(at_home[0], 0), at_home[1]]


def test_on_a_network_each_converter_has_its_own_model():
    converters = [{"bus": 2}, {"bus": 3, "limiter": "resistive", "i_max": 1.5}]
    env = gym.make(NINE, network={"converters": converters})
    seen, _ = env.reset(options={"fault_bus": 8, "fault_duration": 0.2, "trip": ()})
    for name in ("c", "mpc-fast"):
        together, _ = gfm_agents.make(name, env).predict(seen)
        apart = [gfm_agents.make(name, env).predict(own)[0] for own in seen.reshape(2, -1)]
        assert together.tolist() == np.ravel(apart).tolist()
    twice, _ = gfm_agents.make("c", env).predict(np.tile(SEEN, 2))
    assert twice[1] != twice[3]
