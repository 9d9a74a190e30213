"""Networks: a case's tables, its sources, its power flow, and its reduction to the sources."""

from gfm_env._model.network import case
from gfm_env._model.network.formats.cases import read_case
from gfm_env._model.network.power_flow import solve_power_flow
from gfm_env._model.network.reduction import System, reduce_network
from gfm_env._model.network.sources import FROM_POWER_FLOW, NETWORK_KEYS, parse_network

__all__ = [
    "FROM_POWER_FLOW",
    "NETWORK_KEYS",
    "System",
    "case",
    "parse_network",
    "read_case",
    "reduce_network",
    "solve_power_flow",
]
