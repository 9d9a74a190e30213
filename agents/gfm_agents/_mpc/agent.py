"""The MPC as an agent: delay compensation, the fallback, and the record of its solves."""

from collections import deque
from dataclasses import fields
from typing import Any, Protocol

import numpy as np

from gfm_agents._agent import Agent, share
from gfm_agents._mpc.problem import (
    INFEASIBLE,
    OPTIMAL,
    Constants,
    MPCOptions,
    Plan,
    Problem,
    curve,
    euler_step,
)
from gfm_env._engine.rules import PENDING, REACTANCE
from gfm_env._model import laws
from gfm_env._model.checks import check_names
from gfm_env._model.parameters import STEP
from gfm_env._numerics.functions import clip

_KEPT_PLANS = 1000
_LOOK_AHEAD = 3 * STEP  # How far the fallback extrapolates θ to choose its direction, in s.


class Solver(Protocol):
    """Solves one `Problem` over the steps that are still free."""

    def solve(self, problem: Problem) -> Plan: ...


class MPC(Agent):
    """The paper's MPC, solved by Bonmin. Its options are the fields of `MPCOptions`.

    It solves whenever the step for which it decides is expected to start in saturation. If that
    yields no plan it falls back to full effort towards the equilibrium.

    With a delay it needs its own past actions. They travel in `state`; a caller who passes neither
    `state` nor `episode_start` gets those that the agent remembers.

    Attributes
    ----------
    plans : deque of Plan
        The result of each solve, the latest last, up to 1000 of them.
    solves, fallbacks : int
        How many solves there were, and how many of them gave no plan.
    """

    batched = False

    def __init__(self, env: Any, **options: Any) -> None:
        super().__init__(env)
        check_names("MPC option", options, [field.name for field in fields(MPCOptions)], TypeError)
        self._options = MPCOptions(**options)
        self._constants = Constants.of(self._task, self._options)
        delay = self._task.action_delay
        if self._options.steps < delay + 2:
            raise ValueError(
                f"horizon must be at least {(delay + 2) * STEP:g} s with action_delay = {delay}, "
                f"got {self._options.horizon:g}"
            )
        self._solver = self._make_solver(self._options.steps - delay)
        self._pending = np.zeros((1, delay, 2))
        self.plans: deque[Plan] = deque(maxlen=_KEPT_PLANS)
        self.solves = self.fallbacks = 0

    def _make_solver(self, steps: int) -> Solver:
        from gfm_agents._mpc.bonmin import BonminSolver

        return BonminSolver(self._constants, steps, self._options.time_limit)

    def _recall(
        self, size: int, state: tuple[np.ndarray, ...] | None, episode_start: np.ndarray | None
    ) -> None:
        if state is not None:
            self._pending = state[0].copy()
        elif episode_start is not None or len(self._pending) != size:
            self._pending = np.zeros((size, self._task.action_delay, 2))
        if episode_start is not None:
            self._pending[np.broadcast_to(np.asarray(episode_start, bool), size)] = 0

    def _remember(self, actions: np.ndarray) -> tuple[np.ndarray, ...] | None:
        if not self._task.action_delay:
            return None
        self._pending = np.concatenate([self._pending[:, 1:], actions[:, None]], axis=1)
        return (self._pending.copy(),)

    def _act(self, observations: np.ndarray) -> np.ndarray:
        pending = self._pending
        if self._task.observes_estimates:
            pending = observations[:, PENDING:].reshape(pending.shape)
        measured = observations[:, :REACTANCE].tolist()
        rows = zip(measured, *self._estimates(observations), pending, strict=True)
        return np.array([self._decide(*row) for row in rows]).reshape(-1, 2)

    def _decide(
        self, measured: list[float], reactance: float, p_ref: float, pending: np.ndarray
    ) -> tuple[float, float]:
        theta, speed, mode, grid_voltage = measured
        saturated = mode < 0.5
        if not saturated and not len(pending):
            return 0.0, 0.0
        problem = self._problem(theta, speed, saturated, grid_voltage, reactance, p_ref)
        committed = []
        for action in pending:
            jump, power_change = self._correction(action) if saturated else (0.0, 0.0)
            committed.append(
                (problem.theta, problem.delta_omega, not saturated, jump, power_change)
            )
            problem = self._after(problem, saturated, jump, power_change)
            saturated = abs(problem.theta) >= problem.theta_sat
        if not saturated:
            return 0.0, 0.0

        if 0 <= problem.theta <= self._constants.theta_zc:
            plan = self._solver.solve(problem)
        else:
            plan = Plan.without_solution(INFEASIBLE)
        self.solves += 1
        self.plans.append(_with_committed(plan, committed, problem.theta_eq))
        if plan.status == OPTIMAL:
            jump, power_change = plan.jump[0], plan.power_change[0]
        else:
            self.fallbacks += 1
            jump, power_change = self._fallback(problem)
        return share(jump, self._task.limits.jump), share(power_change, self._task.limits.power)

    def _problem(
        self,
        theta: float,
        speed: float,
        saturated: bool,
        grid_voltage: float,
        reactance: float,
        p_ref: float,
    ) -> Problem:
        converter = self._task.converter
        voltage = converter.v_ref
        theta_sat = laws.saturation_angle(voltage, grid_voltage, reactance * converter.i_max)
        # The mode is known for certain. Where rounding or an estimate contradicts it, θ_sat yields.
        theta_sat = min(theta_sat, abs(theta)) if saturated else max(theta_sat, abs(theta))
        values = (
            theta,
            self._bounded(speed / converter.omega_n),
            laws.equilibrium_angle(p_ref, voltage, grid_voltage, reactance),
            theta_sat,
            p_ref,
            laws.normal_curve(voltage, grid_voltage, reactance)[0],
            *laws.saturated_curve(converter.i_max, grid_voltage, converter.beta),
        )
        return Problem(*map(float, values))

    def _correction(self, action: np.ndarray) -> tuple[float, float]:
        jump, power = action.tolist()
        return self._task.limits.jump * min(jump, 0.0), self._task.limits.power * power

    def _after(
        self, problem: Problem, saturated: bool, jump: float, power_change: float
    ) -> Problem:
        """The problem one committed step later. The plant's frequency bound acts in that step."""
        surplus = (
            problem.p_ref + power_change - laws.power(problem.theta, curve(problem, saturated))
        )
        theta, omega = euler_step(
            self._constants, problem.theta, problem.delta_omega, jump, surplus
        )
        return problem._replace(theta=theta, delta_omega=self._bounded(omega))

    def _bounded(self, delta_omega: float) -> float:
        return float(clip(delta_omega, *self._task.omega_bounds))

    def _fallback(self, problem: Problem) -> tuple[float, float]:
        constants = self._constants
        heading = problem.theta + _LOOK_AHEAD * constants.omega_n * problem.delta_omega
        if heading > problem.theta_eq:
            return -constants.jump, -constants.power
        return 0.0, constants.power


class FastMPC(MPC):
    """The same MPC with the same options, solved in real time by enumerating the modes."""

    def _make_solver(self, steps: int) -> Solver:
        from gfm_agents._mpc.enumeration import EnumerationSolver

        return EnumerationSolver(self._constants, steps, self._options.time_limit)


def _with_committed(plan: Plan, committed: list[Any], theta_eq: float) -> Plan:
    if plan.status != OPTIMAL or not committed:
        return plan
    heads = np.array(committed).T
    tails = plan.theta, plan.delta_omega, plan.mode, plan.jump, plan.power_change
    objective = plan.objective + float(np.sum((heads[0] - theta_eq) ** 2))
    return Plan(OPTIMAL, objective, *map(np.concatenate, zip(heads, tails, strict=True)))
