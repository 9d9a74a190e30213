"""The ride-through task: its dynamics, what it observes and pays, and what it draws."""

import math

import gymnasium as gym
import numpy as np
import pytest

import gfm_agents
import independent
from gfm_env import Event
from support import EXACT, PAPERS_POINT, RIDE, STRONG, fault, play

# For `original`, `b` and `freeze`: whether it recovers, and θ at 0.1 and 0.4 s. They are from a
# separate simulation by the midpoint rule at 0.1 ms.
REFERENCE = [
    (
        {"time": [0.0, 0.15, 0.15], "voltage": [0.05, 0.05, 1.0]},
        [(False, 0.7186, 1.6435), (True, 0.6183, 0.6172), (True, 0.5126, 0.365)],
    ),
    (
        {"time": [0.0, 0.6, 0.6], "voltage": [0.05, 0.05, 1.0]},
        [(False, 0.7186, 3.071), (False, 0.6183, 1.3647), (True, 0.5126, 0.5933)],
    ),
    (
        {"time": [0.0, 1.2, 1.2], "voltage": [0.5, 0.5, 1.0]},
        [(False, 0.5699, 1.4959), (False, 0.5691, 1.3155), (True, 0.4635, 0.4954)],
    ),
    (
        {"time": [0], "phase": [-0.436332]},
        [(True, 0.7662, 0.3257), (True, 0.7662, 0.3257), (False, 0.8215, 0.7966)],
    ),
    (
        {"time": [0], "phase": [1.047198]},
        [(True, 0.0324, 0.9209), (True, -0.4031, 0.343), (False, -0.095, 1.1696)],
    ),
    (
        {"time": [0], "phase": [-1.396263]},
        [(False, 1.8571, 2.4671), (False, 1.8571, 2.4219), (False, 1.8245, 1.8409)],
    ),
    (
        {"time": [0.0, 0.5, 1.5, 2.5], "frequency_offset": [0, 1, 1, 0]},
        [(True, 0.3574, 0.1529), (False, 0.3574, -0.0228), (True, 0.3574, 0.1529)],
    ),
    (
        {"time": [0.0, 0.5, 1.5, 2.5], "frequency_offset": [0, -1, -1, 0]},
        [(False, 0.4672, 0.8698), (False, 0.4672, 0.8698), (False, 0.4672, 1.1911)],
    ),
    (
        {
            "time": [0.0, 0.12, 0.12, 0.5],
            "voltage": [0.2, 0.2, 0.8, 1.0],
            "phase": [-0.2, -0.2, 0.0, 0.0],
            "reactance": [0.46, 0.46, 0.8, 0.8],
        },
        [(True, 0.8659, 1.2643), (True, 0.8087, 1.021), (True, 0.6952, 0.9424)],
    ),
]


def event(**columns):
    return {"event": columns, **PAPERS_POINT}


@pytest.mark.parametrize(("columns", "outcomes"), REFERENCE)
def test_reference_events(columns, outcomes):
    for name, (recovered, *angles) in zip(("original", "b", "freeze"), outcomes, strict=True):
        env = gfm_agents.make_env(name, RIDE, **EXACT)
        episode = play(env, gfm_agents.make(name, env), event(**columns))
        assert episode.recovered == recovered
        assert episode.column("theta")[[5, 20]] == pytest.approx(angles, abs=3e-3)


@pytest.mark.parametrize("limiter", ["fixed_angle", "inductive", "resistive"])
@pytest.mark.parametrize("seed", range(8))
def test_angle_agrees_with_scipy_on_drawn_events(seed, limiter):
    own = {
        "inertia": 1.0 + seed / 2,
        "droop": 0.02 + seed / 300,
        "frequency": 50.0 + 10 * (seed % 2),
    }
    env = gym.make(RIDE, converter=own | {"limiter": limiter})
    episode = play(env, gfm_agents.make("pd", env), seed=seed)
    drawn, steps = env.unwrapped.scenario, slice(1, min(60, len(episode.rewards)))
    applied = zip(
        *(episode.column(f"applied_{name}")[steps] for name in ("jump", "power")), strict=True
    )
    expected = independent.angles(
        limiter, drawn.event, drawn.p_ref, drawn.reactance, applied, **own
    )
    np.testing.assert_allclose(episode.column("theta")[steps], expected, atol=3e-3)


@pytest.mark.parametrize("limiter", ["fixed_angle", "inductive", "resistive"])
def test_the_observation_is_what_the_terminal_measures(limiter):
    env = gym.make(RIDE, converter={"limiter": limiter}, observation_noise=0.0, impedance_error=0.1)
    seen, info = env.reset(options=event(time=[0], voltage=[0.3], phase=[-0.2], reactance=[0.6]))
    theta = math.asin(0.871 * 0.46) + 0.2
    current = independent.current(limiter, theta, 0.3, 0.6)
    terminal = 0.3 + 0.44j * current
    source, power = terminal - 1j * (0.506 - 0.16) * current, terminal * current.conjugate()
    estimates = [theta - np.angle(source), 0, 0, abs(source), 0.506, 0.871, 0, 0]
    assert info["theta"] == pytest.approx(theta)
    assert seen == pytest.approx([*estimates, abs(terminal), power.real, power.imag], abs=1e-6)


def test_noise_is_on_the_measurements():
    env, quiet = gym.make_vec(RIDE, 2000, impedance_error=0.0), event(time=[0], voltage=[1])
    spread = env.reset(seed=0, options=quiet)[0].std(axis=0)
    np.testing.assert_allclose(spread[[0, 1, 3, 8]], 0.01, rtol=0.1)
    np.testing.assert_allclose(spread[[2, 4, 5, 6, 7]], 0, atol=1e-4)


@pytest.mark.parametrize(
    ("columns", "saturated", "counts"),
    [
        ({"voltage": [0.95]}, False, False),
        ({"voltage": [0.3]}, True, True),
        ({"phase": [-0.4]}, True, True),
        ({"voltage": [0.75], "phase": [0.3]}, False, True),
    ],
)
def test_an_action_counts_in_saturation_or_at_low_voltage(columns, saturated, counts):
    env = gym.make(RIDE, action_delay=0, converter={"coupling": 0.3}, **EXACT)
    seen, _ = env.reset(options=event(time=[0], **columns))
    info = env.step([0.5, -1])[-1]
    assert seen[2] == (not saturated)
    assert (info["applied_jump"], info["applied_power"]) == ((0.05, -1.5) if counts else (0, 0))


@pytest.mark.parametrize("offset", [0.3, -0.2, -2.0])
def test_the_reward_follows_the_equilibrium_of_the_moment(offset):
    env = gym.make(RIDE, **EXACT)
    columns = {"time": [0, 1, 1], "voltage": [0.6, 0.6, 0.95], "frequency_offset": [offset] * 3}
    env.reset(options=event(**columns, reactance=[0.5, 0.5, 0.6]))
    seen, reward, _, _, info = env.step([0, 0])
    edge = math.acos((1 + 0.95**2 - 0.6**2) / 1.9)
    aim = min(math.asin(min((0.871 - offset / 60 / 0.03) * 0.5 / 0.95, 1)), edge)
    assert reward == pytest.approx(-((info["theta"] - aim) ** 2) - 0.1 * (seen[2] == 0))


def test_it_ends_two_seconds_after_the_event_and_recovers_at_the_grids_frequency():
    episode = play(gym.make(RIDE), [0, 0], event(time=[0, 0.5], frequency_offset=[0, 0.5]))
    assert (len(episode.rewards), episode.recovered) == (125, True)
    assert episode.infos[-1]["delta_omega"] == pytest.approx(0.5 / 60, abs=1e-5)


@pytest.mark.parametrize("p_ref", [0.871, -0.871])
def test_passing_pi_either_way_fails(p_ref):
    episode = play(gym.make(RIDE), [0, 0], fault(1.0, reactance=0.46, p_ref=p_ref))
    assert (episode.rewards[-1], episode.recovered) == (-1000, False)
    assert np.sign(p_ref) * episode.infos[-1]["theta"] == pytest.approx(math.pi, abs=0.2)


def test_the_options_of_the_post_fault_tasks_make_the_same_fault():
    options = fault(0.2, 0.3, phase_jump=0.1, **PAPERS_POINT)
    whole = play(gym.make(RIDE, converter={"limiter": "fixed_angle"}), [0, 0], options)
    after = play(gym.make(STRONG, ride_through="none"), [0, 0], options)
    np.testing.assert_allclose(whole.column("theta")[10:], after.column("theta"), atol=2e-4)


@pytest.mark.parametrize("plant", ["reduced", "detailed"])
def test_a_drawn_scenario_can_be_given_again(plant):
    env = gym.make(RIDE, plant=plant)
    for seed in range(6):
        drawn = play(env, [-0.2, -0.3], seed=seed).total
        assert play(env, [-0.2, -0.3], env.unwrapped.scenario.options, seed).total == drawn


def test_the_distribution():
    env, scenarios = gym.make(RIDE), []
    for seed in range(1500):
        env.reset(seed=seed)
        scenarios.append(env.unwrapped.scenario)
    events = [one.event for one in scenarios]
    final = np.array(
        [
            one.reactance if e.reactance is None else e.reactance[-1]
            for one, e in zip(scenarios, events, strict=True)
        ]
    )
    p_ref, before = (
        np.array([getattr(one, name) for one in scenarios]) for name in ("p_ref", "reactance")
    )
    kinds = {
        "line trip": final > before,
        "fault": [len(e.time) == 4 and e.voltage[0] <= 0.5 for e in events] & (final == before),
        "long sag": [len(e.time) == 3 for e in events],
        "phase jump": [len(e.time) == 1 for e in events],
        "frequency": [e.frequency_offset.any() for e in events],
    }
    np.testing.assert_allclose(np.mean(list(kinds.values()), axis=1), 0.2, atol=0.03)
    assert (p_ref < 0).mean() == pytest.approx(0.25, abs=0.03)
    assert 0.85 < (abs(p_ref) * final).max() < 0.9
    assert max(e.time[1] for e in events if len(e.time) == 3 and e.voltage[0] < 0.5) <= 1.2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (event(time=[0, 150], voltage=[0, 1]), r"time must be at most 60, got 150 .* not ms"),
        (event(time=[0.2, 0.1]), "time goes back, from 0.2 to 0.1"),
        (event(time=[0], voltage=[80]), "voltage must be at most 2"),
        (event(time=[0], phase=[-25]), r"a step of the event's phase .* not °"),
        (event(time=[0], frequency_offset=[59.5]), "not the frequency itself"),
        (event(time=[0, 1], voltage=[1]), "2 times, but 1 values of voltage"),
        (event(time=[0], voltage=[np.nan]), "finite"),
        (event(time=[0], volts=[1]), "Did you mean 'voltage'"),
        (event(time=[0], reactance=[0.1]), "less than converter.coupling"),
        (event(time=[0]) | {"fault_duration": 0.1}, "either an event or fault_duration"),
        ({"fault_bus": 7}, "unknown reset option 'fault_bus'"),
        ({"reactance": 1.3, "p_ref": -0.9}, "no equilibrium"),
    ],
)
def test_bad_events_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        gym.make(RIDE).reset(options=options)


def test_an_event_holds_arrays_and_compares_by_value():
    sag = Event(time=[0, 1], voltage=[0.5, 1])
    assert sag.phase.tolist() == [0, 0]
    assert sag == Event(np.array([0, 1]), (0.5, 1)) != Event([0, 1], [0.6, 1])
