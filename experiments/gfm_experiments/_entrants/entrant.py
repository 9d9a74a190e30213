"""An agent under a name, with the task that it runs on."""

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

import gymnasium as gym

import gfm_agents
from gfm_agents import Agent
from gfm_agents._policy import UntrainedWarning, policy_files
from gfm_agents._registry import AGENTS, MPCS
from gfm_env._model import check_names
from gfm_env._tasks import RIDE_THROUGHS, TASKS
from gfm_experiments._entrants.references import (
    REFERENCE,
    digest,
    module_source,
    resolve,
    search_first,
)
from gfm_experiments._entrants.sb3_models import (
    SB3Policy,
    is_sb3_model,
    load_model,
    normaliser_files,
)
from gfm_experiments._entrants.wrapped import Wrapped, check_wrapped
from gfm_experiments._inputs import Config

AgentLike: TypeAlias = Any
"""A built-in name, the path of a policy, ``"module:factory"``, a subclass of `Agent`, an object
with `predict`, a function from an observation to an action, or one of these `Wrapped`."""

Agents: TypeAlias = Sequence[AgentLike] | Mapping[str, AgentLike] | str


@dataclass(frozen=True)
class Entrant:
    """It can be sent to another process, and builds its agent there.

    `source` and `wrapper` are what the user gave, and `folder` is where they gave it. A `batched`
    agent has no memory and can act for many environments at once.
    """

    name: str
    source: AgentLike
    env_id: str
    config: Config
    folder: str = field(default_factory=lambda: str(Path.cwd()))
    wrapper: Callable[[gym.Env], gym.Env] | str | None = None
    batched: bool = False
    ride_through: str | None = None
    trained_for: Mapping[str, Any] = field(default_factory=dict)
    description: str = ""

    def make_env(self, size: int = 1) -> Any:
        """An ordinary environment for one episode, or a vector environment for more."""
        kwargs: dict[str, Any] = {"ride_through": self.ride_through} | self.config.env_kwargs
        if size == 1:
            return gym.make(self.env_id, disable_env_checker=True, **kwargs)
        return gym.make_vec(self.env_id, size, **kwargs)

    def wrap(self, env: gym.Env) -> gym.Env:
        """The environment as the agent is to see it."""
        if (wrapper := self.wrapper) is None:
            return env
        try:
            function = resolve(wrapper, self.folder) if isinstance(wrapper, str) else wrapper
            return check_wrapped(function(env), env)
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            raise ValueError(f"cannot wrap the environment of {self.name}: {cause}") from error

    def build(self, env: Any) -> Any:
        """The agent for an environment."""
        source = self.source
        if self.is_builtin():
            return gfm_agents.make(source, env, **self.options)
        if path := self.path:
            search_first(self.folder)  # A model may name classes of the user's.
            return (
                gfm_agents.make(path, env)
                if path.suffix.lower() == ".onnx"
                else load_model(path, env)
            )
        agent = self._call_factory(env) if isinstance(source, str) else source
        if inspect.isclass(agent) and issubclass(agent, Agent):
            return agent(env)
        if not (hasattr(agent, "predict") or callable(agent)):
            raise TypeError(f"an agent must have a predict method or be a function, got {agent!r}")
        if is_sb3_model(agent):
            return SB3Policy(env, agent, repr(self.name))
        return agent._moved_to(env) if isinstance(agent, Agent) else agent

    @property
    def options(self) -> dict[str, Any]:
        """Those of a built-in agent."""
        if self.is_builtin(*MPCS):
            return self.config.mpc_options
        return self.config.pd_options if self.is_builtin("pd") else {}

    @property
    def path(self) -> Path | None:
        """That of a policy file."""
        is_file = isinstance(self.source, str) and self.source.lower().endswith((".onnx", ".zip"))
        return Path(self.folder, self.source).resolve() if is_file else None

    def is_builtin(self, *names: str) -> bool:
        return isinstance(self.source, str) and self.source in (names or AGENTS)

    @property
    def is_known(self) -> bool:
        """Whether its `fingerprint` settles how it acts. Code can read anything, so its cannot."""
        is_onnx = self.path is not None and self.path.suffix.lower() == ".onnx"
        return self.is_builtin() or (is_onnx and self.wrapper is None)

    def fingerprint(self) -> str:
        """A digest of its files or its source code."""
        if self.is_builtin():
            return str(self.source)
        return digest(
            *(self._contents(part) for part in (self.source, self.wrapper) if part is not None)
        )

    def _contents(self, part: Any) -> bytes:
        if part is self.source and (path := self.path):
            is_onnx = path.suffix.lower() == ".onnx"
            files = policy_files(path) if is_onnx else [path, *normaliser_files(path)]
            return b"".join(file.read_bytes() for file in files)
        if isinstance(part, str):
            return part.encode() + module_source(part.partition(":")[0])
        with suppress(OSError, TypeError):
            return inspect.getsource(getattr(part, "predict", part)).encode()
        return b""

    def _call_factory(self, env: Any) -> Any:
        try:
            agent = resolve(self.source, self.folder)
            if inspect.isclass(agent) or not hasattr(agent, "predict"):
                agent = agent(env) if inspect.signature(agent).parameters else agent()
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            raise ValueError(f"cannot build {self.source}: {cause}") from error
        return agent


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
    source, wrapper = _unpack(agent)
    if name is None:
        own = getattr(source, "__name__", type(source).__name__)
        name = agent if isinstance(agent, str) else source if isinstance(source, str) else own
    entrant = Entrant(name, source, env_id, config, wrapper=wrapper)
    if entrant.path and not entrant.path.is_file():
        raise FileNotFoundError(f"there is no policy file {source}")
    if isinstance(source, str) and not entrant.path and ":" not in source:
        check_names("agent", [source], AGENTS)
        if wrapper is not None:
            raise ValueError(f"the built-in agent {source!r} takes the environment as it is")

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UntrainedWarning)
        built = entrant.build(entrant.wrap(entrant.make_env()))
    for one in caught:  # A policy's own name for itself is its path, and the user's is shorter.
        warnings.warn(
            str(one.message).replace(str(entrant.path), repr(name)), one.category, stacklevel=2
        )
    ride_through = getattr(built, "ride_through", TASKS[env_id].ride_through)
    check_names(f"ride_through of {name}", [ride_through], RIDE_THROUGHS)
    return replace(
        entrant,
        # A factory is written for an ordinary environment, unless it is an `Agent` itself.
        batched=isinstance(built, Agent)
        and built.batched
        and wrapper is None
        and _takes_batches(entrant),
        ride_through=config.env_kwargs.get("ride_through", ride_through),
        trained_for=getattr(built, "trained_for", {}),
        description=_describe(entrant, built),
    )


def _unpack(agent: AgentLike) -> tuple[Any, Any]:
    source, wrapper = (agent.agent, agent.wrap) if isinstance(agent, Wrapped) else (agent, None)
    source = str(source) if isinstance(source, Path) else source
    if isinstance(source, str) and wrapper is None:
        before, at, after = source.rpartition("@")
        if at and REFERENCE.fullmatch(after):
            return before, after
    return source, wrapper


def _takes_batches(entrant: Entrant) -> bool:
    if entrant.is_builtin() or entrant.path or not isinstance(entrant.source, str):
        return True
    return inspect.isclass(resolve(entrant.source, entrant.folder))


def _describe(entrant: Entrant, built: Any) -> str:
    """One line on what an agent is. Those of the built-in ones stand with the reports."""
    if entrant.is_builtin():
        return ""
    if entrant.path or isinstance(built, SB3Policy):
        kind = type(built._model).__name__ if isinstance(built, SB3Policy) else "ONNX"
        text = f"A learned policy ({kind})"
        if getattr(built, "_normaliser", None) is not None:
            text += ", behind its VecNormalize"
    else:
        own = vars(type(built)).get("__doc__") if hasattr(built, "predict") else built.__doc__
        text = (
            own.strip().splitlines()[0].rstrip(".")
            if isinstance(own, str) and own.strip()
            else "Your own code"
        )
    return text + (", behind your wrappers." if entrant.wrapper else ".")
