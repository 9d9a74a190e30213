"""Whatever users enter as an agent, behind one interface."""

import hashlib
import importlib
import inspect
import json
import sys
import warnings
import zipfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import cloudpickle
import gymnasium as gym

import gfm_agents
from gfm_agents._mpc.agent import MPC
from gfm_agents._policy import conditions, warn_if_untrained
from gfm_agents._registry import AGENTS
from gfm_env._model.checks import check_names
from gfm_env._tasks.task import RIDE_THROUGHS
from gfm_experiments._inputs.config import Config, task_of
from gfm_experiments._system.extras import require

AgentLike: TypeAlias = Any
"""A built-in name, the path of a policy, ``"module:factory"``, an object with `predict`, or a
function from an observation to an action."""

Agents: TypeAlias = Sequence[AgentLike] | Mapping[str, AgentLike] | str

# What only training needs, and so is not loaded from a model. Its schedules are pickled functions,
# which another version of Python may fail to read.
_NOT_NEEDED = {
    "buffer_size": 1,
    "seed": None,
    "learning_rate": 0.0,
    "lr_schedule": 0.0,
    "clip_range": 0.2,
}


@dataclass(frozen=True)
class Entrant:
    """An agent under a name, with the task that it runs on. It can be sent to another process.

    `build` makes the agent for an environment. A `batched` agent has no memory and can act for many
    environments at once. `source` is what the user gave.
    """

    name: str
    source: AgentLike
    build: Callable[[Any], Any]
    env_id: str
    config: Config
    batched: bool = False
    ride_through: str = "frequency_bound"
    trained_for: Mapping[str, Any] = field(default_factory=dict)

    def make_env(self, size: int = 1) -> Any:
        """An ordinary environment for one episode, or a vector environment for more."""
        kwargs: dict[str, Any] = {"ride_through": self.ride_through} | self.config.env_kwargs
        if size == 1:
            return gym.make(self.env_id, **kwargs)
        return gym.make_vec(self.env_id, size, **kwargs)

    def is_builtin(self, *names: str) -> bool:
        return isinstance(self.source, str) and self.source in (names or AGENTS)

    def fingerprint(self) -> str:
        """Differs between two agents that share a name, as far as can be told."""
        if self.is_builtin():
            return str(self.source)
        source: Any = self.source
        content = b""
        if isinstance(source, str) and _is_policy_file(source):
            content = Path(source).read_bytes()
        elif isinstance(source, str):
            module = sys.modules[source.partition(":")[0]]
            content = source.encode() + Path(inspect.getfile(module)).read_bytes()
        else:
            with suppress(Exception):  # Anything may refuse to be pickled, in its own way.
                content += cloudpickle.dumps(source)
            with suppress(OSError, TypeError):
                function: Any = getattr(source, "predict", source)
                content += inspect.getsource(function).encode()
        return hashlib.sha256(content).hexdigest()[:16]


def enter_all(agents: Agents, env_id: str, config: Config) -> list[Entrant]:
    """Enter several agents: a list, a dict by name, or names separated by commas."""
    if isinstance(agents, str):
        agents = [name.strip() for name in agents.split(",") if name.strip()]
    if isinstance(agents, Mapping):
        entrants = [enter(agent, env_id, config, str(name)) for name, agent in agents.items()]
    else:
        listed = agents if isinstance(agents, Sequence) else [agents]
        entrants = [enter(agent, env_id, config) for agent in listed]
    names = [entrant.name for entrant in entrants]
    if not names:
        raise ValueError("no agent was given")
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"two agents are named {twice[0]!r}; in Python, a dict gives them names")
    return entrants


def enter(agent: AgentLike, env_id: str, config: Config, name: str | None = None) -> Entrant:
    """Enter one agent. It is built once, so that what is wrong with it shows before any work."""
    source = str(agent) if isinstance(agent, Path) else agent
    build, batched = _builder(source, config)
    if name is None:
        name = (
            source if isinstance(source, str) else getattr(agent, "__name__", type(agent).__name__)
        )
    entrant = Entrant(name, source, build, env_id, config, batched)
    with warnings.catch_warnings():
        if entrant.is_builtin("ppo") or _is_policy_file(source):
            warnings.simplefilter("ignore")  # It is repeated below, under the entrant's name.
        built = build(entrant.make_env())
    ride_through = getattr(built, "ride_through", entrant.ride_through)
    check_names(f"ride_through of {name}", [ride_through], RIDE_THROUGHS)
    trained_for = getattr(built, "trained_for", {})
    warn_if_untrained(repr(name), trained_for, conditions(task_of(env_id, config)))
    ride_through = config.env_kwargs.get("ride_through", ride_through)
    return replace(entrant, ride_through=ride_through, trained_for=trained_for)


def _builder(source: AgentLike, config: Config) -> tuple[Callable[[Any], Any], bool]:
    if not isinstance(source, str):
        _check_agent(source, "an agent")
        return (lambda env: source), False
    if _is_policy_file(source):
        path = Path(source).resolve()
        if not path.is_file():
            raise FileNotFoundError(f"there is no policy file {source}")
        is_onnx = path.suffix.lower() == ".onnx"
        return partial(gfm_agents.make if is_onnx else _load_zip, path), True
    if ":" in source:
        return partial(_call_factory, source, str(Path.cwd())), False
    check_names("agent", [source], AGENTS)
    options = config.mpc_options if issubclass(AGENTS[source], MPC) else {}
    return partial(gfm_agents.make, source, **options), AGENTS[source].batched


def _is_policy_file(source: AgentLike) -> bool:
    return isinstance(source, str) and source.lower().endswith((".onnx", ".zip"))


def _check_agent(agent: Any, what: str) -> None:
    if not (hasattr(agent, "predict") or callable(agent)):
        raise TypeError(f"{what} must have a predict method or be a function, got {agent!r}")


def _call_factory(reference: str, folder: str, env: Any) -> Any:
    module, _, attribute = reference.partition(":")
    if folder not in sys.path:
        sys.path.insert(0, folder)
    try:
        agent = getattr(importlib.import_module(module), attribute)
        if inspect.isclass(agent) or not hasattr(agent, "predict"):
            agent = agent(env) if inspect.signature(agent).parameters else agent()
    except Exception as error:
        raise ValueError(f"cannot build {reference}: {type(error).__name__}: {error}") from error
    _check_agent(agent, f"what {reference} returns")
    return agent


def _load_zip(path: Path, env: Any) -> Any:
    require("rl", f"loading {path.name}")
    import stable_baselines3 as sb3

    try:
        with zipfile.ZipFile(path) as archive:
            module = json.loads(archive.read("data"))["policy_class"]["__module__"]
    except (zipfile.BadZipFile, KeyError, ValueError):
        raise ValueError(f"{path} is not a model saved by Stable-Baselines3") from None
    # PPO's class also opens A2C's models, and TD3's those of DDPG.
    algorithm = sb3.SAC if ".sac." in module else sb3.TD3 if ".td3." in module else sb3.PPO
    try:
        model = algorithm.load(path, device="cpu", custom_objects=_NOT_NEEDED)
    except Exception as error:
        raise ValueError(f"cannot load {path}: {type(error).__name__}: {error}") from error
    shapes = model.observation_space.shape, model.action_space.shape
    needed = getattr(env, "single_observation_space", env.observation_space).shape, (2,)
    if shapes != needed:
        raise ValueError(
            f"{path} maps observations of shape {shapes[0]} to actions of shape {shapes[1]}, "
            f"but this environment needs {needed[0]} to {needed[1]}"
        )
    return model
