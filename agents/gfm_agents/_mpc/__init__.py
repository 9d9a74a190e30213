"""The mixed-integer MPC of Arjomandi-Nezhad et al. (arXiv:2308.01020), with two solvers."""

from gfm_agents._mpc.agent import MPC, FastMPC
from gfm_agents._mpc.problem import MPCOptions, Plan, check_options

__all__ = ["MPC", "FastMPC", "MPCOptions", "Plan", "check_options"]
