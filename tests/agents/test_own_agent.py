"""`Agent` as users subclass it, and agents on other people's vector environments."""

from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv

import gfm_agents
from gfm_env import Scenario
from gfm_experiments import SB3VecEnv, compare
from support import NINE, STRONG, fault, play

MODULE = """
import numpy as np
from gfm_agents import Agent

class Widest(Agent):
    "Full effort, and a note of its largest batch."
    ride_through = "frequency_bound"
    largest = 0

    def act(self, observations):
        Widest.largest = max(Widest.largest, len(observations))
        return np.where(observations[:, 2:3] < 0.5, [-1, -1], 0)
"""
GRIDS = [fault(0.3, reactance=0.4), fault(0.2, reactance=0.9)]


@pytest.mark.parametrize(("env_id", "count", "largest"), [(STRONG, 230, 30), (NINE, 3, 2)])
def test_a_subclass_runs_batched_and_on_each_converter(env_id, count, largest):
    Path(f"widest{count}.py").write_text(MODULE)
    scenarios = [Scenario(seed=seed) for seed in range(count)]
    results = compare(
        [f"widest{count}:Widest", "full-effort"], env_id, scenarios=scenarios, regret=False
    )
    assert results.leaderboard["rank"].tolist() == [1, 1]
    assert __import__(f"widest{count}").Widest.largest == largest


@pytest.mark.parametrize(
    "kind", [DummyVecEnv, partial(SubprocVecEnv, start_method="fork"), "native", "sync"]
)
@pytest.mark.parametrize("name", ["c", "mpc-fast", "oracle"])
def test_built_in_agents_see_each_environment_of_a_vecenv(name, kind):
    make = partial(gfm_agents.make_env, name)
    if isinstance(kind, str):
        mode = "sync" if kind == "sync" else None
        env = SB3VecEnv(gym.make_vec(STRONG, 2, mode, ride_through=make().unwrapped.ride_through))
    else:
        env = kind([make, make])
    agent, returns = gfm_agents.make(name, env), np.zeros(2)
    env.set_options(GRIDS)
    observations, running = env.reset(), np.ones(2, bool)
    while running.any():
        observations, rewards, ended, _ = env.step(agent.predict(observations)[0])
        returns, running = returns + running * rewards, running & ~ended
    env.close()
    singles = [play(one := make(), gfm_agents.make(name, one), options).total for options in GRIDS]
    np.testing.assert_allclose(returns, singles, rtol=1e-5)


def test_it_refuses_to_guess_whose_observation_it_is():
    env = gym.make_vec(STRONG, 2)
    observations, _ = env.reset(options={"reactance": [0.4, 0.9]})
    with pytest.raises(ValueError, match="2 environments whose reactance or p_ref differ"):
        gfm_agents.make("c", env).predict(observations[0])


@pytest.mark.parametrize("name", ["c", "oracle"])
def test_an_agent_made_for_another_environment_is_told_the_scenarios_grid(name):
    agents = {"object": gfm_agents.make(name, gym.make(STRONG)), name: name}
    results = compare(agents, scenarios=[Scenario(**one) for one in GRIDS], regret=False)
    assert results.leaderboard["rank"].tolist() == [1, 1]
