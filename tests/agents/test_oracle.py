"""The oracle against known optima and a search of another kind."""

import gymnasium as gym
import numpy as np
import pytest

import gfm_agents
from gfm_agents._oracle import agent, plan_cache
from support import DETAILED, PAPER_CASES, REDUCED, STRONG, WEAK, fault, play


def oracle_episode(env, options=None, seed=0):
    return play(env, gfm_agents.make("oracle", env), options, seed)


def cross_entropy_optimum(env_id, options, delay, decisions=9, size=3000):
    """A global search over raw action sequences, through the public vector environment."""
    env, random = gym.make_vec(env_id, size, action_delay=delay), np.random.default_rng(0)
    mean, spread, best = np.zeros((decisions, 1, 2)), np.ones((decisions, 1, 2)), -np.inf
    for _ in range(60):
        sequences = np.zeros((100, size, 2))
        sequences[:decisions] = random.normal(mean, spread, (decisions, size, 2))
        env.reset(seed=0, options=options)
        returns, alive = np.zeros(size), np.ones(size, bool)
        for actions in sequences:
            _, rewards, terminated, _, _ = env.step(actions)
            returns, alive = returns + alive * rewards, alive & ~terminated
        elite = sequences[:decisions, np.argsort(returns)[-size // 20 :]]
        mean, spread = elite.mean(axis=1, keepdims=True), 1.1 * elite.std(axis=1, keepdims=True)
        best = max(best, returns.max())
    return best


@pytest.mark.parametrize(("env_id", "optimum"), [(STRONG, -2.862), (WEAK, -1.638)])
def test_optimum_of_the_papers_cases(env_id, optimum):
    episode = oracle_episode(gym.make(env_id), PAPER_CASES[env_id])
    assert episode.total == pytest.approx(optimum, abs=1e-3)


@pytest.mark.parametrize(
    ("env_id", "options", "delay"),
    [(STRONG, fault(0.3, 0.2), 0), (WEAK, fault(0.15), 0), (WEAK, fault(0.2), 1)],
)
def test_a_cross_entropy_search_comes_close_and_finds_nothing_better(env_id, options, delay):
    ours = oracle_episode(gym.make(env_id, action_delay=delay), options).total
    assert -1e-4 < ours - cross_entropy_optimum(env_id, options, delay) < 0.02


@pytest.mark.parametrize("env_id", REDUCED)
def test_no_agent_beats_it(env_id):
    env = gym.make(env_id)
    for seed in range(6):
        best = oracle_episode(env, seed=seed).total
        for name in ("ppo", "mpc-fast", "full-effort"):
            assert play(env, gfm_agents.make(name, env), seed=seed).total < best + 1e-3


def test_it_plans_anew_when_someone_else_has_acted():
    env = gym.make(STRONG, action_delay=1)
    oracle, steps = gfm_agents.make("oracle", env), iter(range(100))

    def disturbed(observation):
        action, _ = oracle.predict(observation)
        return [0, 1] if next(steps) in (1, 2) else action

    episode = play(env, disturbed, fault(0.6))
    assert episode.recovered
    assert episode.total < oracle_episode(env, fault(0.6)).total - 1


def test_it_acts_for_each_copy_of_a_vector_environment():
    env = gym.make_vec(WEAK, 2)
    oracle, (observations, _), returns = gfm_agents.make("oracle", env), env.reset(seed=0), 0
    for _ in range(100):
        observations, rewards, *_ = env.step(oracle.predict(observations)[0])
        returns += rewards
    expected = [oracle_episode(gym.make(WEAK), seed=seed).total for seed in range(2)]
    np.testing.assert_allclose(returns, expected)


def test_a_lost_scenario_is_lost_at_once():
    assert oracle_episode(gym.make(STRONG, action_delay=2), fault(0.9)).rewards == [-1000]


def test_it_declines_the_detailed_plant():
    with pytest.raises(ValueError, match="needs the reduced plant"):
        gfm_agents.make("oracle", gym.make(DETAILED))


@pytest.fixture
def searches(monkeypatch, tmp_path):
    """An empty cache, and a list with an entry for each search."""
    monkeypatch.setenv("GFM_CACHE_DIR", str(tmp_path / "cache"))
    calls, search = [], agent._best_actions
    monkeypatch.setattr(agent, "_best_actions", lambda one: calls.append(1) or search(one))
    return calls


def test_a_plan_is_found_once_for_each_task_and_scenario(searches):
    first, again = (oracle_episode(gym.make(WEAK), fault(0.15)).total for _ in range(2))
    assert (again, len(searches)) == (first, 1)
    oracle_episode(gym.make(WEAK), fault(0.16))
    oracle_episode(gym.make(WEAK, limits={"power": 1.0}), fault(0.15))
    assert len(searches) == 3


@pytest.mark.parametrize("damage", ["cut", "flipped", "swapped", "stale"])
def test_a_bad_entry_never_becomes_a_score(damage, searches, tmp_path):
    env = gym.make(WEAK)
    expected = oracle_episode(env, fault(0.15)).total
    (entry,) = (tmp_path / "cache" / "plans").iterdir()
    content = entry.read_bytes()
    if damage == "stale":  # Intact, but its actions no longer earn what they did.
        env.reset(options=fault(0.15))
        plan_cache.store(env.unwrapped._simulator, plan_cache.Kept(np.zeros((101, 2)), expected))
    elif damage == "swapped":
        oracle_episode(env, fault(0.2))
        entry.write_bytes(next(one for one in entry.parent.iterdir() if one != entry).read_bytes())
    else:
        entry.write_bytes(
            content[:100] if damage == "cut" else content[:47] + b"\x3f" + content[48:]
        )
    assert oracle_episode(env, fault(0.15)).total == expected
    assert entry.read_bytes() == content
