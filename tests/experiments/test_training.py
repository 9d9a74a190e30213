"""The adapter to Stable-Baselines3, and training runs."""

import json
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import onnx
import pytest
import stable_baselines3 as sb3
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import DummyVecEnv
from torch.nn import Module

import gfm_agents
from gfm_experiments import SB3VecEnv, compare, train
from gfm_experiments._training import learner, recipes
from support import NINE, RIDE, STRONG, VARIED, fault

SLUGGISH = {"converter": {"inertia": 4.0}}


@pytest.mark.parametrize("mode", list(AutoresetMode))
def test_the_adapter_equals_stable_baselines3s_own_vec_env(mode):
    ours = SB3VecEnv(gym.make_vec(VARIED, 12, autoreset_mode=mode))
    theirs = DummyVecEnv([lambda: gym.make(VARIED)] * 12)
    for env in (ours, theirs):
        env.seed(4)
        env.set_options([fault(0.2), {}, {"state": (1, 0)}] * 4)
    np.testing.assert_array_equal(ours.reset(), theirs.reset())
    truncations = set()
    for actions in np.random.default_rng(0).uniform(-1, 1, (110, 12, 2)):
        mine, expected = ours.step(actions), theirs.step(actions)
        np.testing.assert_equal(mine, expected)
        assert ours.reset_infos == theirs.reset_infos
        truncations |= {info["TimeLimit.truncated"] for info in mine[3] if "is_success" in info}
    assert truncations == {True, False}


def test_ppo_learns_to_recover_and_to_beat_full_effort():
    curve = train("run", steps=120_000)
    assert curve["recovery"].iloc[0] < 0.9
    board = compare(["run/policy.onnx", "full-effort"], regret=False).leaderboard
    assert board["agent"].tolist() == ["run/policy.onnx", "full-effort"]
    assert board["recovery_rate"].tolist() == [1, 1]
    assert Path("run/learning_curve.png").read_bytes().startswith(b"\x89PNG")


@pytest.fixture
def few_evaluations(monkeypatch):
    tuned = recipes.load_recipe
    quick = {"evaluations": 3, "validation_episodes": 50}
    monkeypatch.setattr(recipes, "load_recipe", lambda *args: tuned(*args) | quick)


@pytest.mark.parametrize(("algo", "steps"), [("ppo", 8000), ("sac", 2600), ("td3", 2600)])
def test_the_exported_policy_is_the_trained_one(algo, steps, few_evaluations):
    train("run", algo=algo, env_id=VARIED, steps=steps, seed=3, config=SLUGGISH)
    model = getattr(sb3, algo.upper()).load("run/model.zip")
    env = gym.make_vec(VARIED, 50, **SLUGGISH)
    env.reset(seed=0)
    observations = env.step(env.action_space.sample())[0]
    policy = gfm_agents.make("run/policy.onnx", env)
    expected, _ = model.predict(observations, deterministic=True)
    np.testing.assert_allclose(policy.predict(observations)[0], expected, atol=1e-5)
    recipe = json.loads(policy.metadata["gfm_recipe"])
    assert (recipe["algo"], recipe["seed"], recipe["config"]) == (algo, 3, SLUGGISH)

    with pytest.warns(
        UserWarning, match=r"'run/model.zip' .* converter.inertia = 2 \(trained for 4"
    ):
        assert compare(["run/model.zip"], VARIED, regret=False).leaderboard["errors"][0] == 0
    with pytest.raises(ValueError, match=r"shape \(8,\) .* needs \(4,\)"):
        compare(["run/model.zip"], STRONG)


def test_a_seed_decides_the_run(few_evaluations):
    runs = [
        train(f"run{k}", steps=8000, seed=seed)["return"].tolist()
        for k, seed in enumerate((1, 1, 2))
    ]
    assert runs[0] == runs[1] != runs[2]


@pytest.mark.parametrize(("algo", "steps"), [("ppo", 24_000), ("td3", 3000)])
def test_an_interrupted_run_resumes_from_its_checkpoint(algo, steps, few_evaluations, monkeypatch):
    save = learner.save_checkpoint

    def interrupt(model, folder):
        if model.num_timesteps > steps / 2:
            raise KeyboardInterrupt
        save(model, folder)

    with monkeypatch.context() as patch:
        patch.setattr(learner, "save_checkpoint", interrupt)
        with pytest.raises(KeyboardInterrupt):
            train("run", algo=algo, steps=steps)
    before = json.loads(Path("run/training.json").read_text())["curve"]
    with pytest.raises(FileExistsError, match="resume it"):
        train("run", algo=algo, steps=steps)
    with pytest.raises(ValueError, match="another seed"):
        train("run", algo=algo, steps=steps, seed=1, resume=True)

    curve = train("run", algo=algo, steps=steps, resume=True)
    assert curve[:2].to_dict("records") == before
    assert len(curve) == 4
    assert steps <= curve["steps"].iloc[-1] < 1.1 * steps
    assert train("run", algo=algo, steps=steps, resume=True).equals(curve)


def test_training_never_sees_the_scenarios_of_a_suite(few_evaluations, monkeypatch):
    from gfm_env._engine.simulator import Simulator

    suite = compare(["b"], suite="standard", regret=False).episodes["fault_duration"]
    seen, draw = set(), Simulator._drawn

    def spy(self, *args):
        scenarios = draw(self, *args)
        seen.update(scenarios["fault_duration"])
        return scenarios

    monkeypatch.setattr(Simulator, "_drawn", spy)
    train("run", steps=8000)
    assert len(seen) > 500
    assert seen.isdisjoint(suite)


def test_without_the_extra_it_says_what_to_install(monkeypatch):
    monkeypatch.setattr("gfm_experiments._system.extras.find_spec", lambda name: None)
    with pytest.raises(ImportError, match=r'pip install ".\[rl\]"'):
        train("run")
    assert not Path("run").exists()


def test_two_trainings_cannot_share_a_folder(few_evaluations, monkeypatch):
    def intrude(*_):
        with pytest.raises(OSError, match="another run writing there"):
            train("run", steps=1, resume=True)
        raise KeyboardInterrupt

    monkeypatch.setattr(learner, "learn", intrude)
    with pytest.raises(KeyboardInterrupt):
        train("run", steps=1)


def test_a_training_resumes_with_the_recipe_that_it_began_with(few_evaluations, monkeypatch):
    curve, tuned = train("run", steps=1), recipes.load_recipe
    monkeypatch.setattr(recipes, "load_recipe", lambda *args: tuned(*args) | {"envs": 3})
    assert train("run", resume=True).equals(curve)


@pytest.mark.parametrize("env_id", [RIDE, NINE])
def test_one_policy_for_one_converter_is_learnt_on_whole_events(env_id, few_evaluations):
    curve = train("run", env_id=env_id, steps=80_000)
    assert curve["return"].iloc[-1] > curve["return"].iloc[0]
    board = compare("run/policy.onnx,run/model.zip", env_id, regret=False).leaderboard
    assert board["return"][0] == pytest.approx(board["return"][1], rel=1e-3)
    content = Path("run/policy.onnx").read_bytes()
    assert b".py" not in content
    assert (
        onnx.load_from_string(content).graph.input[0].type.tensor_type.shape.dim[1].dim_value == 11
    )


@pytest.mark.parametrize("mode", ["sync", "vector_entry_point"])
def test_the_adapter_works_over_gymnasiums_normaliser(mode):
    inner = gym.wrappers.vector.NormalizeObservation(gym.make_vec(STRONG, 8, mode))
    env, plain = SB3VecEnv(inner), SB3VecEnv(gym.make_vec(STRONG, 8, mode))
    assert env.get_attr("action_space", 0) == [gym.make(STRONG).action_space]
    for one in (env, plain):
        one.seed(0)
        one.reset()
    endings = 0
    for _ in range(30):
        (seen, _, ended, _), (raw, *_) = (one.step(np.zeros((8, 2), "f4")) for one in (env, plain))
        np.testing.assert_allclose(
            seen, (raw - inner.obs_rms.mean) / np.sqrt(inner.obs_rms.var + 1e-8), atol=1e-3
        )
        endings += ended.sum()
    assert endings > 0


@pytest.mark.parametrize("name", ["Normalise", "TerminalFeatures", "InformedCriticPolicy"])
def test_the_layers_that_stored_models_name_stay_where_they_are(name):
    pickled = f"cgfm_experiments._training.network\n{name}\n.".encode()
    assert issubclass(pickle.loads(pickled), Module)
