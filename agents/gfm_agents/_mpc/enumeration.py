"""The same MINLP in real time: one small smooth program for each step at which the mode can switch.

The mode switches at most once, so a plan is saturated for its first m steps and normal after them.
For a given m only the corrections of those steps are unknown, and Gauss-Newton SQP finds them.
Bounds on the angles that can be reached leave two or three values of m to try.
"""

import math
import time
from typing import NamedTuple

import daqp
import numpy as np

from gfm_agents._mpc.problem import (
    INFEASIBLE,
    OPTIMAL,
    TIME_LIMIT,
    Constants,
    Plan,
    Problem,
    euler_step,
    power,
)
from gfm_env._model.limiters import FIXED_ANGLE
from gfm_env._model.parameters import STEP
from gfm_env._numerics.compiler import inlined, kernel

_FEASIBLE = 1e-7  # The violation that a plan may have, in rad.
_CONVERGED = 1e-8  # The change of objective and of violation at which the iteration stops.
_PENALTY = 1e3  # The price of a violation in the quadratic programs, which keeps them solvable.
_DAMPING = 1e-6
_ITERATIONS = 30
_SHORT_TAIL = 10  # Normal steps that a first solve looks at, to give a long horizon its start.
_NUDGE = 1e-6  # rad, for the slope of a power curve.


class _Program(NamedTuple):
    """A quadratic program in DAQP's form, and the arrays with which it is made."""

    hessian: np.ndarray
    gradient: np.ndarray
    rows: np.ndarray
    upper: np.ndarray
    lower: np.ndarray
    states: np.ndarray
    d_theta: np.ndarray
    d_change: np.ndarray
    d_omega: np.ndarray

    @classmethod
    def empty(cls, size: int, steps: int) -> "_Program":
        variables, rows = size + 1, 6 * steps
        matrices = (
            np.empty((variables, variables)),
            np.empty(variables),
            np.empty((rows, variables)),
        )
        bounds = np.full(variables + rows, 1e30), np.full(variables + rows, -1e30)
        return cls(*matrices, *bounds, np.empty((2, steps + 1)), *np.empty((3, size)))


class EnumerationSolver:
    """Tries the switching steps in order, until a lower bound rules out all later ones."""

    def __init__(self, constants: Constants, steps: int, time_limit: float) -> None:
        self._constants, self._steps, self._time_limit = constants, steps, time_limit
        # Load the kernels now, and not in the first decision.
        warm_up = Problem(*[1.0] * len(Problem._fields))
        _lower_bounds(constants, warm_up, np.zeros(3))
        _linearise(constants, warm_up, np.zeros(2), _DAMPING, *_Program.empty(2, 2))

    def solve(self, problem: Problem) -> Plan:
        """The optimal plan, or the reason why there is none."""
        deadline = time.thread_time() + self._time_limit
        best = Plan.without_solution(INFEASIBLE)
        _lower_bounds(self._constants, problem, bounds := np.full(self._steps + 1, np.inf))
        for saturated_steps in range(1, self._steps + 1):
            if bounds[saturated_steps] >= best.objective:
                continue
            guess = np.tile([-0.5, 0.0], saturated_steps)
            if saturated_steps + _SHORT_TAIL < self._steps:
                guess, _ = self._optimise(problem, guess, saturated_steps + _SHORT_TAIL)
            _, plan = self._optimise(problem, guess, self._steps)
            if plan is not None and plan.objective < best.objective:
                best = plan
            if time.thread_time() > deadline:
                return Plan.without_solution(TIME_LIMIT)
        return best

    def _optimise(
        self, problem: Problem, actions: np.ndarray, steps: int
    ) -> tuple[np.ndarray, Plan | None]:
        """The last iterate, and the best feasible plan on the way to it."""
        best, damping, program = None, _DAMPING, _Program.empty(len(actions), steps)
        last_objective = last_violation = math.inf
        for iteration in range(_ITERATIONS):
            objective, violation = _linearise(self._constants, problem, actions, damping, *program)
            if violation < _FEASIBLE and (best is None or objective < best[0]):
                best = objective, program.states.copy(), actions
            if abs(objective - last_objective) + abs(violation - last_violation) < _CONVERGED:
                break
            last_objective, last_violation = objective, violation
            change, _, exit_flag, _ = daqp.solve(*program[:5], primal_tol=1e-9)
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
def _lower_bounds(constants: Constants, problem: Problem, bounds: np.ndarray) -> None:
    """For each number of saturated steps that there can be, write a bound on the objective.

    It follows a box that holds every state reachable without leaving saturation.
    """
    steps = len(bounds) - 1
    theta_low = theta_high = problem.theta
    omega_low = omega_high = problem.delta_omega
    cost = 0.0
    for k in range(1, steps + 1):
        nearest = max(theta_low - problem.theta_eq, 0.0)
        cost += nearest * nearest
        weakest, strongest = _power_range(constants, problem, theta_low, theta_high)
        least = problem.p_ref - constants.power - strongest
        most = problem.p_ref + constants.power - weakest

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


@inlined
def _power_range(
    constants: Constants, problem: Problem, low: float, high: float
) -> tuple[float, float]:
    """Bounds on the saturated power between two angles."""
    peak = constants.i_max * problem.grid_voltage
    if constants.limiter != FIXED_ANGLE:
        return -peak, peak
    at_low, at_high = power(constants, problem, low, True), power(constants, problem, high, True)
    return min(at_low, at_high), peak if low <= -constants.beta <= high else max(at_low, at_high)


@kernel
def _linearise(
    constants: Constants,
    problem: Problem,
    actions: np.ndarray,
    damping: float,
    hessian: np.ndarray,
    gradient: np.ndarray,
    rows: np.ndarray,
    upper: np.ndarray,
    lower: np.ndarray,
    states: np.ndarray,
    d_theta: np.ndarray,
    d_change: np.ndarray,
    d_omega: np.ndarray,
) -> tuple[float, float]:
    """Predict with the given actions (jump and power, in turn, as shares of their limits).

    Returns the objective and the worst violation, and fills a `_Program`: θ and Δω, and the
    quadratic program for the change of the actions. Its last variable is a slack that all
    constraints share. The arrays `d_` are the derivatives by each action of θ, of its change in the
    step, and of Δω.
    """
    size, steps = len(actions), states.shape[1] - 1
    for a in range(size + 1):
        for b in range(size + 1):
            hessian[a, b] = damping * (a == b)
    for a in range(size):
        lower[a], upper[a] = -1 - actions[a], a % 2 - actions[a]
        gradient[a] = d_theta[a] = d_omega[a] = 0.0
    hessian[size, size], gradient[size], lower[size] = 1.0, _PENALTY, 0.0
    room = upper[size + 1 :]

    theta, omega = problem.theta, problem.delta_omega
    states[0, 0], states[1, 0] = theta, omega
    objective, turn = 0.0, STEP * constants.omega_n
    for k in range(steps):
        error = theta - problem.theta_eq
        objective += error * error
        for a in range(size):
            gradient[a] += 2 * error * d_theta[a]
            for b in range(size):
                hessian[a, b] += 2 * d_theta[a] * d_theta[b]

        saturated = 2 * k < size
        jump = constants.jump * actions[2 * k] if saturated else 0.0
        power_change = constants.power * actions[2 * k + 1] if saturated else 0.0
        surplus = problem.p_ref + power_change - power(constants, problem, theta, saturated)
        above, below = theta + _NUDGE, theta - _NUDGE
        rise = power(constants, problem, above, saturated) - power(
            constants, problem, below, saturated
        )
        slope = rise / (2 * _NUDGE)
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
    violation = 0.0
    for row in range(len(room)):
        violation = max(violation, -room[row])
    return objective, violation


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
    rows[row, len(derivatives)] = rows[row + 1, len(derivatives)] = -1.0
    room[row], room[row + 1] = scale * (high - value), scale * (value - low)
