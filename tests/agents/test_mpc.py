"""Both solvers' plans, checked outside the solver against the paper's constraints."""

import itertools

import gymnasium as gym
import numpy as np
import pytest

import gfm_agents
from support import STRONG, WEAK, fault, play, run_python

TURN = 0.02 * 120 * np.pi
SLACK = 2e-5
REACTANCES = {STRONG: 0.46, WEAK: 1.06}


class Paper:
    """The paper's problem at V_g = 1, written out again."""

    def __init__(self, env_id):
        self.x = REACTANCES[env_id]
        self.theta_eq = np.arcsin(0.871 * self.x)
        self.theta_sat = np.arccos(1 - (1.2 * self.x) ** 2 / 2)

    def step(self, theta, omega, mode, jump, change):
        power = np.where(mode, np.sin(theta) / self.x, 1.2 * np.cos(theta - np.pi / 4))
        return theta + jump + TURN * omega, omega + 0.005 * (0.871 + change - power - omega / 0.03)

    def violation(self, theta, omega, mode, jump, change):
        next_theta, next_omega = self.step(theta[:-1], omega[:-1], mode, jump, change)
        excesses = [
            abs(theta[1:] - next_theta),
            TURN * abs(omega[1:] - next_omega),
            np.where(mode, 1, -1) * (theta[:-1] - self.theta_sat),
            -0.1 - 0.02 * TURN - np.diff(theta),
            np.diff(theta) - 0.0066 * TURN,
            TURN * (-0.02 - omega),
            TURN * (omega - 0.0066),
            -theta,
            theta - 0.75 * np.pi,
            abs(change) - 1.5 * (1 - mode),
            jump,
            -jump - 0.1 * (1 - mode),
            -np.diff(mode),
        ]
        return max(excess.max() for excess in excesses)

    def cost(self, theta):
        return np.sum((theta[:-1] - self.theta_eq) ** 2)

    def cl0(self, theta, omega, steps=10):
        rows = []
        for _ in range(steps + 1):
            mode = float(theta < self.theta_sat)
            rows.append((theta, omega, mode, 0.0, -1.5 * (1 - mode)))
            theta, omega = self.step(*rows[-1])
        theta, omega, *inputs = np.array(rows).T
        return theta, omega, *(one[:-1] for one in inputs)


def arrays(plan):
    return plan.theta, plan.delta_omega, plan.mode, plan.jump, plan.power_change


def saturated_observations(paper, count):
    random = np.random.default_rng(0)
    theta, speed = random.uniform(paper.theta_sat, 2.3, count), random.uniform(-5, 2.48, count)
    return np.column_stack([theta, speed, np.zeros(count), np.ones(count)])


@pytest.mark.parametrize(("name", "count"), [("mpc", 12), ("mpc-fast", 300)])
@pytest.mark.parametrize("env_id", [STRONG, WEAK])
def test_plans_are_feasible_and_cost_no_more_than_cl0s(env_id, name, count):
    paper, agent = Paper(env_id), gfm_agents.make(name, gym.make(env_id))
    just_saturated = [paper.theta_sat + 0.02, -1.5, 0, 1]  # Here CL_0 stays within every limit.
    actions, _ = agent.predict([just_saturated, *saturated_observations(paper, count)])
    compared = 0
    for plan, action in zip(agent.plans, actions, strict=True):
        assert (plan.status, len(plan.mode)) == ("optimal", 10)
        assert paper.violation(*arrays(plan)) < SLACK
        assert plan.objective == pytest.approx(paper.cost(plan.theta), abs=1e-6)
        assert action * [0.1, 1.5] == pytest.approx([plan.jump[0], plan.power_change[0]], abs=1e-6)
        cl0 = paper.cl0(plan.theta[0], plan.delta_omega[0])
        if paper.violation(*cl0) < 1e-9:
            compared += 1
            assert plan.objective <= paper.cost(cl0[0])
    assert compared > 0


@pytest.mark.parametrize(
    ("delay", "options"),
    [(0, {}), (1, {}), (0, {"horizon": 0.12, "delta_theta_min": -0.12, "power": 1.0})],
)
@pytest.mark.parametrize("env_id", [STRONG, WEAK])
def test_the_fast_solver_finds_bonmins_optimum(env_id, delay, options):
    env = gym.make(env_id, action_delay=delay)
    observations = saturated_observations(Paper(env_id), 8)
    pending = (np.random.default_rng(1).uniform(-1, 1, (8, delay, 2)),)
    slow, fast = (gfm_agents.make(name, env, **options) for name in ("mpc", "mpc-fast"))
    for agent in (slow, fast):
        agent.predict(observations, pending)
    objectives = [[plan.objective for plan in agent.plans] for agent in (slow, fast)]
    assert np.isfinite(objectives[0]).sum() >= 4
    np.testing.assert_allclose(objectives[1], objectives[0], atol=1e-4)


@pytest.mark.parametrize("env_id", [STRONG, WEAK])
def test_a_horizon_of_two_seconds_ends_at_rest(env_id):
    paper, agent = Paper(env_id), gfm_agents.make("mpc-fast", gym.make(env_id), horizon=2.0)
    agent.predict(saturated_observations(paper, 30))
    for plan in agent.plans:
        assert paper.violation(*arrays(plan)) < SLACK
        assert plan.theta[100] == pytest.approx(paper.theta_eq, abs=0.01)


def test_tighter_limits_bind():
    env = gym.make(STRONG)
    agent = gfm_agents.make("mpc-fast", env, delta_theta_min=-0.08, omega_min=-0.005)
    agent.predict([1.5, 0, 0, 1])
    assert np.diff(agent.plans[-1].theta).min() == pytest.approx(-0.08, abs=1e-6)
    assert agent.plans[-1].delta_omega.min() >= -0.005 - 1e-6


@pytest.mark.parametrize("name", ["mpc", "mpc-fast"])
def test_the_committed_step_is_predicted_with_the_frequency_bound(name):
    agent = gfm_agents.make(name, gym.make(STRONG, action_delay=1))
    agent.predict([2.0, 0.0066 * 120 * np.pi, 0, 1], (np.array([[[-0.5, 0.0]]]),))
    plan = agent.plans[-1]
    assert (plan.status, len(plan.mode), plan.jump[0]) == ("optimal", 10, -0.05)
    assert plan.delta_omega[1] == pytest.approx(0.0066)


def test_it_remembers_its_pending_action_for_a_caller_without_state():
    env = gym.make(STRONG, action_delay=1)
    agent = gfm_agents.make("mpc-fast", env)
    with_state = play(env, agent, fault(0.45))
    assert play(env, lambda seen: agent.predict(seen)[0], fault(0.45)).total == with_state.total


@pytest.mark.parametrize("name", ["mpc", "mpc-fast"])
def test_an_infeasible_solve_falls_back_and_is_counted(name):
    agent = gfm_agents.make(name, gym.make(STRONG), jump=0.01)
    actions, _ = agent.predict([[2.35, 2.4, 0, 1], [-0.8, -1, 0, 1], [0.4, 0, 1, 1]])
    np.testing.assert_allclose(actions, [[-0.1, -1], [0, 1], [0, 0]])
    assert (agent.solves, agent.fallbacks) == (2, 2)
    assert [(plan.status, plan.theta.size) for plan in agent.plans] == [("infeasible", 0)] * 2


@pytest.mark.parametrize("name", ["mpc", "mpc-fast"])
def test_running_out_of_time_is_a_fallback(name):
    agent = gfm_agents.make(name, gym.make(STRONG), time_limit=1e-6)
    with pytest.warns(UserWarning, match="cut short"):
        assert agent.predict([1.5, 2, 0, 1])[0].tolist() == [-1, -1]
    assert (agent.plans[-1].status, agent.fallbacks, agent.timeouts) == ("time limit", 1, 1)


@pytest.mark.parametrize("name", ["mpc", "mpc-fast"])
def test_time_by_the_clock_does_not_count(name, monkeypatch):
    agent, hours = gfm_agents.make(name, gym.make(STRONG)), itertools.count(step=3600.0)
    for clock in ("perf_counter", "monotonic", "time"):
        monkeypatch.setattr(f"time.{clock}", lambda: next(hours))
    agent.predict([1.5, 2, 0, 1])
    assert agent.plans[-1].status == "optimal"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 200}, "horizon must be at most 4, got 200"),
        ({"horizon": 0.13}, "multiple of the 0.02 s step"),
        ({"horizon": 0.04}, "at least 0.06 s with action_delay = 1"),
        ({"horizn": 0.2}, "Did you mean 'horizon'"),
        ({"jump": 0.2}, "can only be tighter"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gfm_agents.make("mpc-fast", gym.make(STRONG, action_delay=1), **options)


def test_a_casadi_without_bonmin_says_how_to_get_it(monkeypatch):
    monkeypatch.setattr("casadi.has_nlpsol", lambda name: False)
    with pytest.raises(ImportError, match=r"no Bonmin.*pip install"):
        gfm_agents.make("mpc", gym.make(STRONG))


PRELUDE = """
import os, signal, threading, time, gfm_agents
agent = gfm_agents.make("mpc", gfm_agents.make_env("mpc"))
def solve(): return agent.predict([1.5, 2, 0, 1])
"""


def test_bonmin_is_silent_and_other_output_is_kept():
    code = """
def chatter():
    for number in range(50):
        print(number)
        time.sleep(0.005)
print("before")
thread = threading.Thread(target=chatter)
thread.start(); solve(); solve(); thread.join()
print("after")
"""
    assert run_python(PRELUDE + code).split() == ["before", *map(str, range(50)), "after"]


def test_ctrl_c_interrupts_during_and_after_a_solve_and_leaves_bonmin_usable():
    code = """
signal.signal(signal.SIGINT, signal.default_int_handler)
solve()
started = time.perf_counter(); solve(); duration = time.perf_counter() - started
for work in (solve, solve, solve, lambda: time.sleep(10)):
    try:
        threading.Timer(0.5 * duration, os.kill, (os.getpid(), signal.SIGINT)).start()
        for _ in range(20):
            work()
    except KeyboardInterrupt:
        print("interrupted")
solve()
print(agent.plans[-1].status, agent.fallbacks)
"""
    assert run_python(PRELUDE + code).split() == ["interrupted"] * 4 + ["optimal", "0"]
