"""The MINLP as the paper writes it, with binaries and big-M, solved by Bonmin."""

import os

import casadi
import numpy as np

from gfm_agents._mpc.containment import contained
from gfm_agents._mpc.problem import (
    FAILED,
    INFEASIBLE,
    OPTIMAL,
    TIME_LIMIT,
    Constants,
    Plan,
    Problem,
    euler_step,
    power,
)
from gfm_env._model.laws import Value


class BonminSolver:
    """Builds the program once, with the `Problem` as its parameters."""

    def __init__(self, constants: Constants, steps: int, time_limit: float) -> None:
        if not casadi.has_nlpsol("bonmin"):
            raise ImportError(
                "this build of CasADi has no Bonmin (conda's has not). Get one that has with "
                "'pip install --force-reinstall casadi', or use the agent 'mpc-fast'"
            )
        self._steps, self._time_limit = steps, time_limit
        # θ and Δω at steps 1 to N; n, jump, ΔP_ref and P at steps 0 to N − 1.
        variables = casadi.SX.sym("x", steps, 6)
        parameters = casadi.SX.sym("p", len(Problem._fields))
        objective, constraints = _program(
            constants, Problem(*casadi.vertsplit(parameters)), *casadi.horzsplit(variables)
        )
        ranges = [
            (0, constants.theta_zc),
            (constants.omega_min, constants.omega_max),
            (0, 1),
            (-constants.jump, 0),
            (-constants.power, constants.power),
            (-np.inf, np.inf),
        ]
        lower, upper = np.repeat(ranges, steps, axis=0).T.copy()
        upper[2 * steps] = 0  # The first step is known to be saturated.
        lows, expressions, highs = zip(*constraints, strict=True)
        self._bounds = {"lbx": lower, "ubx": upper, "lbg": lows, "ubg": highs}
        program = {
            "x": casadi.vec(variables),
            "p": parameters,
            "f": objective,
            "g": casadi.vertcat(*expressions),
        }
        quiet = {"print_level": 0, "sb": "yes", "bb_log_level": 0, "nlp_log_level": 0}
        options = {
            "discrete": [column == 2 for column in range(6) for _ in range(steps)],
            "print_time": False,
            "calc_lam_p": False,
            "show_eval_warnings": False,
            # Only for a build whose abort flag cannot be reached: this counts every thread's time.
            "bonmin": quiet | {"time_limit": float(time_limit) * (os.cpu_count() or 1)},
        }
        self._solver = casadi.nlpsol("mpc", "bonmin", program, options)

    def solve(self, problem: Problem) -> Plan:
        """The optimal plan, or the reason why there is none."""
        guess = np.repeat([problem.theta, 0, 0, 0, 0, problem.p_ref], self._steps)
        with contained(self._time_limit) as is_late:
            try:
                solution = self._solver(x0=guess, p=list(problem), **self._bounds)
                status = self._solver.stats()["return_status"]
            except RuntimeError:
                status = "MINLP_ERROR"
        if is_late() or status == "LIMIT_EXCEEDED":
            return Plan.without_solution(TIME_LIMIT)
        if status != "SUCCESS":
            return Plan.without_solution(INFEASIBLE if status == "INFEASIBLE" else FAILED)
        theta, delta_omega, mode, jump, power_change, _ = solution["x"].full().reshape(6, -1)
        return Plan(
            OPTIMAL,
            float(solution["f"]),
            np.r_[problem.theta, theta],
            np.r_[problem.delta_omega, delta_omega],
            mode.round(),
            jump,
            power_change,
        )


def _program(
    constants: Constants,
    problem: Problem,
    theta: Value,
    delta_omega: Value,
    normal: Value,
    jump: Value,
    power_change: Value,
    active_power: Value,
) -> tuple[Value, list[tuple[float, Value, float]]]:
    """The objective, and the constraints that are not plain bounds, as (low, expression, high)."""
    steps = normal.numel()
    theta = casadi.vertcat(problem.theta, theta)
    delta_omega = casadi.vertcat(problem.delta_omega, delta_omega)
    big_angle = np.pi
    big_power = problem.grid_voltage * (problem.voltage / problem.reactance + constants.i_max)
    constraints: list[tuple[float, Value, float]] = []

    def between(low: Value, expression: Value, high: Value) -> None:
        constraints.extend([(0, expression - low, np.inf), (0, high - expression, np.inf)])

    for k in range(steps):
        n = normal[k]
        # C₁: dynamics, mode and power.
        surplus = problem.p_ref + power_change[k] - active_power[k]
        next_theta, next_omega = euler_step(constants, theta[k], delta_omega[k], jump[k], surplus)
        constraints.append((0, theta[k + 1] - next_theta, 0))
        constraints.append((0, constants.omega_n * (delta_omega[k + 1] - next_omega), 0))
        if k > 0:
            between(-big_angle * (1 - n), problem.theta_sat - theta[k], big_angle * n)
        for saturated, slack in ((True, big_power * n), (False, big_power * (1 - n))):
            between(-slack, active_power[k] - power(constants, problem, theta[k], saturated), slack)
        # C₂: rate of θ, no correction in normal mode, and no way back into saturation.
        change = theta[k + 1] - theta[k]
        constraints.append((constants.delta_theta_min, change, constants.delta_theta_max))
        between(-constants.power * (1 - n), power_change[k], constants.power * (1 - n))
        constraints.append((0, jump[k] + constants.jump * (1 - n), np.inf))
        if k > 0:
            constraints.append((0, n - normal[k - 1], np.inf))
    return casadi.sumsqr(theta[:steps] - problem.theta_eq), constraints
