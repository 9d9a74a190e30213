"""The native vector environment, held equal to single ones."""

import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

from gfm_env import GFMVectorEnv, SkipIdleSteps
from support import ALL, DETAILED, NINE, POST_FAULT, RIDE, STRONG, SUPPORT, VARIED, fault, play


def assert_same_info(ours, theirs):
    assert ours.keys() == theirs.keys()
    for key in (key for key in theirs if not key.startswith("_")):
        present = theirs[f"_{key}"]
        np.testing.assert_array_equal(ours[f"_{key}"], present)
        if key == "final_info":
            assert_same_info(ours[key], theirs[key])
        else:
            np.testing.assert_array_equal(list(ours[key][present]), list(theirs[key][present]))


def assert_same_run(native, sync, steps):
    np.testing.assert_array_equal(native.reset(seed=11)[0], sync.reset(seed=11)[0])
    native.action_space.seed(0)
    endings = 0
    for _ in range(steps):
        actions = native.action_space.sample()
        ours, theirs = native.step(actions), sync.step(actions)
        for mine, expected in zip(ours[:4], theirs[:4], strict=True):
            np.testing.assert_array_equal(mine, expected, strict=True)
        endings += np.count_nonzero(ours[2] | ours[3])
        yield ours[4], theirs[4]
    assert endings >= native.num_envs


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize("env_id", ALL)
def test_equals_gymnasiums_loop_over_single_environments(env_id, mode):
    size = {DETAILED: 10, RIDE: 135}.get(env_id, 140 if env_id in POST_FAULT else 4)
    native = gym.make_vec(env_id, size, autoreset_mode=mode)
    sync = gym.make_vec(env_id, size, "sync", vector_kwargs={"autoreset_mode": mode})
    assert isinstance(native, GFMVectorEnv)
    assert native.metadata["autoreset_mode"] is mode
    for ours, theirs in assert_same_run(native, sync, 110 if env_id in POST_FAULT else 240):
        assert_same_info(ours, theirs)


@pytest.mark.parametrize("env_id", [VARIED, RIDE, SUPPORT])
def test_a_batch_too_large_for_the_cache_equals_a_small_one(env_id):
    large, small = gym.make_vec(env_id, 8195), gym.make_vec(env_id, 70)
    first = large.num_envs - small.num_envs
    np.testing.assert_array_equal(large.reset(seed=0)[0][first:], small.reset(seed=first)[0])
    large.action_space.seed(0)
    for _ in range(120):
        actions = large.action_space.sample()
        ours, theirs = large.step(actions), small.step(actions[first:])
        for mine, expected in zip(ours[:4], theirs[:4], strict=True):
            np.testing.assert_array_equal(mine[first:], expected)


@pytest.mark.parametrize("env_id", [STRONG, VARIED, RIDE, NINE])
def test_skipping_equals_the_wrapper(env_id):
    size, steps = (20, 105) if env_id in POST_FAULT else (4, 230)
    native = gym.make_vec(env_id, size, skip_idle=True)
    sync = gym.make_vec(env_id, size, "sync", wrappers=[SkipIdleSteps])
    for ours, theirs in assert_same_run(native, sync, steps):
        assert_same_info(ours, theirs)


@pytest.mark.parametrize("delay", [0, 1, 3])
@pytest.mark.parametrize("options", [fault(0.45), {"state": (0.0, 0.02)}])
def test_skipping_keeps_the_return_and_every_chance_to_act(delay, options):
    def make():
        return gym.make(
            STRONG,
            action_delay=delay,
            ride_through="frequency_bound" if "fault_duration" in options else "none",
        )

    plain, skipped = (play(env, [-1, -0.2], options) for env in (make(), SkipIdleSteps(make())))
    assert (plain.column("applied_jump") < 0).any()
    assert skipped.total == pytest.approx(plain.total)
    assert skipped.column("cost").sum() == plain.column("cost").sum()
    assert len(skipped.rewards) < 20
    assert skipped.recovered


def test_options_may_differ_between_copies():
    durations = [0.1, 0.2, 0.3]
    observations, _ = gym.make_vec(STRONG, 3).reset(options=fault(durations))
    singles = [gym.make(STRONG).reset(options=fault(duration))[0] for duration in durations]
    np.testing.assert_array_equal(observations, singles)


def test_without_autoreset_an_ended_copy_needs_a_mask():
    env = gym.make_vec(STRONG, 2, autoreset_mode=AutoresetMode.DISABLED)
    env.reset(seed=0, options=fault([0.2, 2.0]))
    before, _, terminated, _, _ = env.step(np.zeros((2, 2)))
    with pytest.raises(gym.error.ResetNeeded, match="environment 1"):
        env.step(np.zeros((2, 2)))
    after, _ = env.reset(options={"reset_mask": terminated})
    assert (after == before).all(axis=1).tolist() == [True, False]
    assert env.step(np.zeros((2, 2)))[-1]["time"].tolist() == [0.04, 0.02]


def test_gymnasiums_vector_wrappers_count_episodes_right():
    env = gym.wrappers.vector.RecordEpisodeStatistics(gym.make_vec(STRONG, 4))
    env = gym.wrappers.vector.NormalizeObservation(env)
    env.reset(seed=0)
    for _ in range(100):
        info = env.step(-np.ones((4, 2)))[-1]
    expected = [play(gym.make(STRONG), [-1, -1], seed=seed).total for seed in range(4)]
    np.testing.assert_allclose(info["episode"]["r"], expected)


def test_a_copy_continues_identically():
    env = gym.make_vec(VARIED, 600)
    env.reset(seed=0)
    actions = env.action_space.sample()
    env.step(actions)
    futures = [[one.step(actions)[0] for _ in range(30)] for one in (copy.deepcopy(env), env)]
    np.testing.assert_array_equal(*futures)


def test_copies_keep_their_own_events_through_partial_resets():
    events = [{"time": [0, end, end], "voltage": [0.3, 0.3, 1]} for end in (0.1, 0.2, 0.3)]
    env = gym.make_vec(RIDE, 3)
    env.reset(seed=0, options={"event": events})
    for voltage in (0.5, 0.6):
        mask = np.array([True, False, False])
        env.reset(options={"reset_mask": mask, "event": {"time": [0], "voltage": [voltage]}})
    voltages = [env.step(np.zeros((3, 2)))[-1]["grid_voltage"] for _ in range(12)]
    assert [voltages[k].tolist() for k in (0, 11)] == [[0.6, 0.3, 0.3], [0.6, 1, 0.3]]


def test_seeds_may_be_missing_or_have_128_bits():
    env, single = gym.make_vec(STRONG, 2), gym.make(STRONG)
    assert env.reset(seed=[1, None])[0][0, 0] == single.reset(seed=1)[0][0]
    for first in (2**64 - 1, 2**100):
        expected = [single.reset(seed=first + k)[0] for k in range(2)]
        np.testing.assert_array_equal(env.reset(seed=first)[0], expected)
