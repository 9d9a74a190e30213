"""What holds for all parameters, states and actions."""

import math

import gymnasium as gym
import numpy as np
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from support import DETAILED, REDUCED, STRONG, play

floats = st.floats
keywords = st.fixed_dictionaries(
    {
        "converter": st.fixed_dictionaries(
            {
                "p_ref": floats(0, 0.9),
                "v_ref": floats(0.95, 1.1),
                "inertia": floats(0.05, 20),
                "droop": floats(0.005, 0.2) | st.just(1e12),
                "i_max": floats(1, 2) | st.just(1e12),
                "beta": floats(-math.pi / 2, 0.5),
                "frequency": st.sampled_from([16.7, 50, 60, 400]),
            }
        ),
        "grid": st.fixed_dictionaries({"reactance": floats(0.02, 1.1)}),
        "limits": st.fixed_dictionaries({"jump": floats(0, 0.5), "power": floats(0, 5)}),
        "ride_through": st.sampled_from(["frequency_bound", "none", "compensation"]),
        "action_delay": st.integers(0, 3),
        "observation_noise": st.sampled_from([0.0, 0.01, 50.0]),
    }
)
starts = st.fixed_dictionaries(
    {"fault_duration": floats(0, 1.5), "fault_voltage": floats(0, 1.2), "phase_jump": floats(-3, 3)}
) | st.fixed_dictionaries({"state": st.tuples(floats(-6, 6), floats(-0.25, 0.25))})
seeds = st.integers(0, 2**32)


def random_episode(env_id, kwargs, options, seed):
    try:
        env = gym.make(env_id, **kwargs).unwrapped
        env.reset(seed=seed, options=options)
    except ValueError as error:
        assume("no equilibrium" not in str(error))
        raise
    actions = np.random.default_rng(seed).normal(-0.3, 1, (100, 2))
    remaining = iter(actions)
    return env, actions, play(env, lambda _: next(remaining), options, seed)


def assert_sound(env_id, kwargs, options, seed):
    env, actions, episode = random_episode(env_id, kwargs, options, seed)
    assert all(observation in env.observation_space for observation in episode.observations)
    for key in ("theta", "delta_omega", "power"):
        assert np.isfinite(episode.column(key)).all()
    assert np.isfinite(episode.rewards).all()

    normal = episode.observations[:-1, 2] == 1
    assert not episode.column("applied_jump")[1:][normal].any()
    assert not episode.column("applied_power")[1:][normal].any()
    if kwargs["ride_through"] == "frequency_bound":
        assert (
            episode.column("delta_omega").clip(-0.02, 0.0066) == episode.column("delta_omega")
        ).all()

    vector = gym.make_vec(env_id, 9, **kwargs)
    observations = [vector.reset(seed=[seed] * 9, options=options)[0][4]]
    for action in actions[: min(len(episode.rewards), 10 if env_id == DETAILED else 100)]:
        observations.append(vector.step(np.tile(action, (9, 1)))[0][4])
    np.testing.assert_array_equal(observations, episode.observations[: len(observations)])


@settings(max_examples=150)
@given(st.sampled_from(REDUCED), keywords, starts, seeds)
def test_the_reduced_plant_is_sound(env_id, kwargs, options, seed):
    assert_sound(env_id, kwargs, options, seed)


@settings(max_examples=25)
@given(keywords, starts, seeds)
def test_the_detailed_plant_is_sound(kwargs, options, seed):
    assert_sound(DETAILED, kwargs, options, seed)


@given(keywords, starts, seeds)
def test_failing_never_outscores_surviving(kwargs, options, seed):
    _, _, episode = random_episode(STRONG, kwargs, options, seed)
    failed = episode.infos[-1]["zone"] == "red"
    assert (episode.total <= -1000) == failed
    # Not even if the worst step that this episode survived lasted for all hundred.
    assert 100 * min(episode.rewards[: -1 if failed else None], default=0) > -1000
