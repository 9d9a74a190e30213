"""What users of any Gymnasium environment rely on."""

import copy
import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common.env_checker import check_env as sb3_check_env

import gfm_env
from support import ALL, STRONG, VARIED, fault, play, run_python


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("env_id", ALL)
def test_both_checkers_pass_without_a_warning(env_id):
    check_env(gym.make(env_id).unwrapped)
    sb3_check_env(gym.make(env_id))


@pytest.mark.parametrize("env_id", ALL)
def test_a_seed_decides_this_episode_and_the_next(env_id):
    def two_episodes(seed):
        env = gym.make(env_id)
        return [play(env, [-1, -1], seed=given).total for given in (seed, None)]

    first, second = two_episodes(1)
    assert two_episodes(1) == [first, second]
    assert len({first, second, *two_episodes(2)}) == 4


def test_unseeded_environments_differ_and_an_assigned_generator_counts():
    assert gym.make(STRONG).reset()[0][0] != gym.make(STRONG).reset()[0][0]
    env, angles = gym.make(STRONG).unwrapped, set()
    for _ in range(2):
        env.np_random = np.random.default_rng(3)
        angles.add(env.reset()[0][0])
    assert len(angles) == 1


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("env_id", ALL)
def test_a_copy_continues_identically(env_id, clone):
    env = gym.make(env_id, action_delay=2, observation_noise=0.01)
    env.reset(seed=5, options={"fault_duration": 0.3})
    env.step([-0.3, -0.7])
    futures = [
        [*(one.step([-1, -0.5])[0] for _ in range(20)), one.reset()[0]] for one in (clone(env), env)
    ]
    np.testing.assert_array_equal(*futures)


def test_observations_share_no_memory():
    env = gym.make(STRONG)
    first, _ = env.reset(seed=0)
    assert not np.shares_memory(first, env.step([0, 0])[0])


SPAWN = """
import gymnasium as gym, numpy as np
from stable_baselines3.common.vec_env import SubprocVecEnv
if __name__ == "__main__":
    makers = [lambda: gym.make("gfm_env:GFMPostFault-v0")]
    theirs = SubprocVecEnv(makers, start_method="spawn")
    theirs.seed(3)
    theirs.reset()
    gymnasiums = gym.vector.AsyncVectorEnv(makers, context="spawn")
    gymnasiums.reset(seed=3)
    for env in (theirs, gymnasiums):
        print(env.step(np.float32([[-1, -1]]))[0][0, 0])
        env.close()
"""


def test_spawned_workers_know_the_id():
    env = gym.make(STRONG)
    env.reset(seed=3)
    assert run_python(SPAWN).split() == [str(env.step([-1, -1])[0][0])] * 2


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_workers_can_fork_after_the_kernels_have_run():
    native = gym.make_vec(STRONG, 2)
    native.reset(seed=0)
    expected = native.step(np.zeros((2, 2)))[0]
    forked = gym.make_vec(STRONG, 2, "async", vector_kwargs={"context": "fork"})
    forked.reset(seed=0)
    np.testing.assert_array_equal(forked.step(np.zeros((2, 2)))[0], expected)
    forked.close()


def test_stepping_loads_no_solver_torch_or_plotting():
    loaded = run_python(
        "import sys, gfm_env, gymnasium as gym\n"
        f"env = gym.make('{STRONG}'); env.reset(); env.step([0, 0]); print(*sys.modules)"
    )
    assert not {"casadi", "torch", "matplotlib", "pandas", "gfm_agents"} & set(loaded.split())


def test_works_where_no_cache_can_be_written(tmp_path):
    """A file where each cache folder should be stops even root from writing."""
    package = shutil.copytree(
        Path(gfm_env.__file__).parent, "gfm_env", ignore=shutil.ignore_patterns("__pycache__")
    )
    for blocked in (Path(package) / "__pycache__", tmp_path / "home"):
        blocked.touch()
    home = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "home"))
    code = "import gfm_env; print(gfm_env.__file__, gfm_env.GFMEnv().reset(seed=0)[0][0])"
    origin, theta = run_python(code, env=os.environ | home).split()
    assert Path(origin).is_relative_to(tmp_path)
    assert theta == str(gym.make(STRONG).reset(seed=0)[0][0])


def test_a_new_process_loads_the_kernels_from_disk():
    code = f"import gfm_env, gymnasium as g; e = g.make('{VARIED}'); e.reset(); e.step([0, 0])"
    exec(code)
    log = subprocess.check_output(
        [sys.executable, "-c", code], env=os.environ | {"NUMBA_DEBUG_CACHE": "1"}, text=True
    )
    assert "data loaded" in log
    assert "data saved" not in log


def test_frames_show_the_zones_and_follow_the_episode():
    env = gym.make(STRONG, render_mode="rgb_array")
    env.reset(options=fault(0.45))
    first = env.render()
    env.step([-1, -1])
    assert (first.shape, first.dtype) == ((480, 800, 3), np.uint8)
    assert (first == (0xD3, 0xEC, 0xDD)).all(axis=2).sum() > 10_000
    assert (env.render() != first).any()
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(env)).render(), env.render())


def test_record_video_writes_a_film(tmp_path):
    env = gym.make(STRONG, render_mode="rgb_array", max_episode_steps=4)
    env = gym.wrappers.RecordVideo(env, str(tmp_path / "videos"))
    play(env, [-1, -1])
    env.close()
    (film,) = (tmp_path / "videos").glob("*.mp4")
    assert film.stat().st_size > 2000
