"""The same MINLP in real time: one small smooth program for each step at which the mode can switch.

The mode switches at most once, so a plan is saturated for its first m steps and normal after them.
For a given m only the corrections of those steps are unknown, and Gauss-Newton SQP finds them.
Bounds on the angles that can be reached leave two or three values of m to try.
"""

import math
import time

import daqp
import numpy as np

from gfm_agents._mpc.problem import (
    INFEASIBLE,
    OPTIMAL,
    TIME_LIMIT,
    Constants,
    Plan,
    Problem,
    curve,
    euler_step,
)
from gfm_env._model import laws
from gfm_env._model.parameters import STEP
from gfm_env._numerics.compiler import inlined, kernel

_FEASIBLE = 1e-7  # The violation that a plan may have, in rad.
_CONVERGED = 1e-8  # The change of objective and of violation at which the iteration stops.
_PENALTY = 1e3  # The price of a violation in the quadratic programs, which keeps them solvable.
_DAMPING = 1e-6
_ITERATIONS = 30
_SHORT_TAIL = 10  # Normal steps that a first solve looks at, to give a long horizon its start.


class EnumerationSolver:
    """Tries the switching steps in order, until a lower bound rules out all later ones."""

    def __init__(self, constants: Constants, steps: int, time_limit: float) -> None:
        self._constants, self._steps, self._time_limit = constants, steps, time_limit
        # Load the kernels now, and not in the first decision.
        warm_up = Problem(*[1.0] * len(Problem._fields))
        _lower_bounds(constants, warm_up, 2)
        _linearise(constants, warm_up, np.zeros(2), 2, _DAMPING)

    def solve(self, problem: Problem) -> Plan:
        """The optimal plan, or the reason why there is none."""
        deadline = time.perf_counter() + self._time_limit
        best = Plan.without_solution(INFEASIBLE)
        bounds = _lower_bounds(self._constants, problem, self._steps)
        for saturated_steps in range(1, self._steps + 1):
            if bounds[saturated_steps] >= best.objective:
                continue
            guess = np.tile([-0.5, 0.0], saturated_steps)
            if saturated_steps + _SHORT_TAIL < self._steps:
                guess, _ = self._optimise(problem, guess, saturated_steps + _SHORT_TAIL)
            _, plan = self._optimise(problem, guess, self._steps)
            if plan is not None and plan.objective < best.objective:
                best = plan
            if time.perf_counter() > deadline:
                return Plan.without_solution(TIME_LIMIT)
        return best

    def _optimise(
        self, problem: Problem, actions: np.ndarray, steps: int
    ) -> tuple[np.ndarray, Plan | None]:
        """The last iterate, and the best feasible plan on the way to it."""
        best, damping = None, _DAMPING
        last_objective = last_violation = math.inf
        for iteration in range(_ITERATIONS):
            objective, violation, states, program = _linearise(
                self._constants, problem, actions, steps, damping
            )
            if violation < _FEASIBLE and (best is None or objective < best[0]):
                best = objective, states, actions
            if abs(objective - last_objective) + abs(violation - last_violation) < _CONVERGED:
                break
            last_objective, last_violation = objective, violation
            change, _, exit_flag, _ = daqp.solve(*program, primal_tol=1e-9)
            if exit_flag > 0:
                actions = actions + change[:-1]
            if exit_flag <= 0 or iteration > 5:
                damping *= 10
                last_objective = last_objective if exit_flag > 0 else math.inf
        return actions, best and self._plan(*best)

    def _plan(self, objective: float, states: np.ndarray, actions: np.ndarray) -> Plan:
        steps, saturated_steps = states.shape[1] - 1, len(actions) // 2
        mode, jump, power_change = np.zeros((3, steps))
        mode[saturated_steps:] = 1
        jump[:saturated_steps] = self._constants.jump * actions[0::2]
        power_change[:saturated_steps] = self._constants.power * actions[1::2]
        return Plan(OPTIMAL, objective, states[0], states[1], mode, jump, power_change)


@kernel
def _lower_bounds(constants: Constants, problem: Problem, steps: int) -> np.ndarray:
    """For each number of saturated steps, a bound on the objective; infinite if it cannot be.

    It follows a box that holds every state reachable without leaving saturation.
    """
    bounds = np.full(steps + 1, np.inf)
    theta_low = theta_high = problem.theta
    omega_low = omega_high = problem.delta_omega
    cost = 0.0
    for k in range(1, steps + 1):
        cost += max(theta_low - problem.theta_eq, 0.0) ** 2
        amplitude, phase = curve(problem, True)
        at_low = laws.power(theta_low, (amplitude, phase))
        at_high = laws.power(theta_high, (amplitude, phase))
        over_the_top = theta_low + phase <= math.pi / 2 <= theta_high + phase
        least = (
            problem.p_ref - constants.power - (amplitude if over_the_top else max(at_low, at_high))
        )
        most = problem.p_ref + constants.power - min(at_low, at_high)

        fall, slow_1 = euler_step(constants, 0.0, omega_low, -constants.jump, least)
        rise, fast_1 = euler_step(constants, 0.0, omega_high, 0.0, most)
        _, slow_2 = euler_step(constants, 0.0, omega_high, 0.0, least)
        _, fast_2 = euler_step(constants, 0.0, omega_low, 0.0, most)
        theta_low = max(theta_low + max(fall, constants.delta_theta_min), 0.0)
        theta_high = min(theta_high + min(rise, constants.delta_theta_max), constants.theta_zc)
        omega_low = max(min(slow_1, slow_2), constants.omega_min)
        omega_high = min(max(fast_1, fast_2), constants.omega_max)
        if theta_low > theta_high + _FEASIBLE or omega_low > omega_high + _FEASIBLE:
            break
        if k == steps or theta_low <= problem.theta_sat + _FEASIBLE:
            bounds[k] = cost
        theta_low = max(theta_low, problem.theta_sat)
        if theta_low > theta_high + _FEASIBLE:
            break
    return bounds


@kernel
def _linearise(
    constants: Constants, problem: Problem, actions: np.ndarray, steps: int, damping: float
) -> tuple[float, float, np.ndarray, tuple[np.ndarray, ...]]:
    """Predict with the given actions (jump and power, in turn, as shares of their limits).

    Returns the objective, the worst violation, θ and Δω, and the quadratic program for the change
    of the actions in DAQP's form. Its last variable is a slack that all constraints share.
    """
    size = len(actions)
    hessian, gradient = damping * np.eye(size + 1), np.zeros(size + 1)
    hessian[size, size], gradient[size] = 1.0, _PENALTY
    rows = np.zeros((6 * steps, size + 1))
    upper, lower = np.empty(size + 1 + len(rows)), np.full(size + 1 + len(rows), -1e30)
    for a in range(size):
        lower[a], upper[a] = -1 - actions[a], a % 2 - actions[a]
    lower[size], upper[size] = 0.0, 1e30
    room = upper[size + 1 :]

    states = np.empty((2, steps + 1))
    theta, omega = problem.theta, problem.delta_omega
    states[0, 0], states[1, 0] = theta, omega
    # The derivatives of θ, of its change in the step, and of Δω, by each action.
    d_theta, d_change, d_omega = np.zeros(size), np.zeros(size), np.zeros(size)
    objective, turn = 0.0, STEP * constants.omega_n
    for k in range(steps):
        error = theta - problem.theta_eq
        objective += error * error
        for a in range(size):
            gradient[a] += 2 * error * d_theta[a]
            for b in range(size):
                hessian[a, b] += 2 * d_theta[a] * d_theta[b]

        saturated = 2 * k < size
        amplitude, phase = curve(problem, saturated)
        jump = constants.jump * actions[2 * k] if saturated else 0.0
        power_change = constants.power * actions[2 * k + 1] if saturated else 0.0
        surplus = problem.p_ref + power_change - laws.power(theta, (amplitude, phase))
        slope = amplitude * math.cos(theta + phase)
        for a in range(size):  # The step is linear in its arguments, so it maps derivatives too.
            d_jump = constants.jump * (a == 2 * k)
            d_surplus = constants.power * (a == 2 * k + 1) - slope * d_theta[a]
            d_change[a], d_omega[a] = euler_step(constants, 0.0, d_omega[a], d_jump, d_surplus)
            d_theta[a] += d_change[a]
        change, omega = euler_step(constants, 0.0, omega, jump, surplus)
        theta += change
        states[0, k + 1], states[1, k + 1] = theta, omega

        low, high = 0.0, constants.theta_zc
        if 2 * (k + 1) < size:
            low = problem.theta_sat
        elif k + 1 < steps:
            high = min(high, problem.theta_sat)
        _constrain(rows, room, 6 * k, 1.0, low, theta, high, d_theta)
        low, high = constants.delta_theta_min, constants.delta_theta_max
        _constrain(rows, room, 6 * k + 2, 1.0, low, change, high, d_change)
        low, high = constants.omega_min, constants.omega_max
        _constrain(rows, room, 6 * k + 4, turn, low, omega, high, d_omega)
    return objective, max(-room.min(), 0.0), states, (hessian, gradient, rows, upper, lower)


@inlined
def _constrain(
    rows: np.ndarray,
    room: np.ndarray,
    row: int,
    scale: float,
    low: float,
    value: float,
    high: float,
    derivatives: np.ndarray,
) -> None:
    """Write low − slack ≤ value + derivatives · change ≤ high + slack as two rows."""
    for a in range(len(derivatives)):
        rows[row, a], rows[row + 1, a] = scale * derivatives[a], -scale * derivatives[a]
    rows[row, -1] = rows[row + 1, -1] = -1.0
    room[row], room[row + 1] = scale * (high - value), scale * (value - low)
