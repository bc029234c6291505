"""A trained policy as an agent, and the file that holds it."""

import hashlib
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np

from g2g_env.envs import Agent, EnvSettings, View
from g2g_env.errors import InputError, located, unknown
from g2g_env.files.yaml_files import Schema, validate
from g2g_env.scenarios import System
from g2g_env.sim.arrays import Ints, Singles

from .tensor_files import Tensors, pack, unpack
from .wiring import Wiring

POLICY_FILE, VERSION = "policy.safetensors", 1
SHIPPED = Path(__file__).parent / "shipped"

Algorithm = Literal["ppo", "ippo", "mappo"]


class NeededOptions(Schema):
    obs_mode: str
    margins: bool
    observation: str
    action_mode: str
    controls: list[str]


class Header(Schema):
    """All of a policy file but its arrays."""

    algorithm: Algorithm
    activation: Literal["tanh", "relu"]
    training_seed: int
    steps: int
    system: str
    layout: str
    env_options: NeededOptions
    observation_names: list[str]
    action_names: list[str]
    action_choices: list[int]


def layout_digest(system: System) -> str:
    """A hash of the nodes, site buses and ladders, which tells apart systems with equal entry names."""
    parts = (system.zones, [site.bus for site in system.sites], [d.ladder for d in system.deployments])
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


class Actor(Agent):
    """Takes each head's likeliest choice.

    `tensors` holds the fields of a `Wiring`, and for each layer `weights.N` (1 or members, outputs,
    inputs) and `biases.N` (1 or members, outputs, 1).
    """

    sees = "observation"

    def __init__(self, header: Header, tensors: Tensors, name: str = "the policy") -> None:
        self.algorithm, self.training_seed = header.algorithm, header.training_seed
        self.env_options = header.env_options.model_dump()
        self._header, self._tensors, self._name = header, tensors, name
        self._columns: Ints | slice = slice(None)
        self._wiring = Wiring(**{field.name: tensors[field.name] for field in fields(Wiring)})
        depth = sum(key.startswith("weights.") for key in tensors)
        self._layers = [(tensors[f"weights.{n}"], tensors[f"biases.{n}"]) for n in range(depth)]

    def to_bytes(self) -> bytes:
        """The content of its policy file."""
        return pack("policy", VERSION, self._header.model_dump(), self._tensors)

    def setup(self, view: View) -> None:
        header, offered = self._header, view.observation_names
        # An env with more options has more entries, of which the policy reads those that it was trained on.
        if set(header.observation_names) < set(offered):
            self._columns = np.array([offered.index(name) for name in header.observation_names])
            offered = tuple(header.observation_names)
        cause = (
            _difference("action", header.action_names, view.action_names)
            or _difference("observation", header.observation_names, offered)
            or _difference("action's choices", header.action_choices, view.action_choices.tolist())
        )
        if cause or header.layout != layout_digest(view.system):
            raise InputError(
                f"{self._name}: was trained on {header.system} and does not fit {view.system.name}: "
                f"{cause or 'the monitored nodes, the sites or the ladders differ'}. "
                f"Run it on {header.system}, or train a policy for this system."
            )

    def act(self, observation: Singles, view: View) -> Ints:
        return self._choose(observation[:, self._columns])

    def _choose(self, observation: Singles) -> Ints:
        wiring = self._wiring
        signal = wiring.features(observation).T[wiring.inputs]
        for weight, bias in self._layers[:-1]:
            signal = weight @ signal + bias
            signal = np.tanh(signal) if self._header.activation == "tanh" else np.maximum(signal, 0)
        weight, bias = self._layers[-1]
        masks = wiring.masks(observation)
        return wiring.actions(((weight @ signal + bias).reshape(masks.shape) + masks).argmax(axis=1))


class Policy(Actor):
    """A policy that `g2g train` made. `path` is its file, or the run's folder."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).expanduser()
        if self.path.is_dir():
            self.path /= POLICY_FILE
        body, tensors = unpack(self.path, "policy", VERSION)
        header = validate(Header, body, self.path)
        with located(self.path):
            EnvSettings(header.system, **header.env_options.model_dump())
        try:
            super().__init__(header, tensors, str(self.path))
            trial = self._choose(np.ones((2, len(header.observation_names)), np.float32))
            if not (trial < header.action_choices).all():
                raise ValueError("a choice is out of range")
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise InputError(f"{self.path}: is damaged: its arrays do not fit together ({error}).") from None
        self.digest = hashlib.sha256(self.to_bytes()).hexdigest()[:16]


class ShippedPolicy(Agent):
    """The packaged policy of whichever system it is run on."""

    sees = "observation"

    def __init__(self, algorithm: str = "ppo") -> None:
        if algorithm not in get_args(Algorithm):
            raise unknown("algorithm", algorithm, get_args(Algorithm))
        self.algorithm = algorithm
        self.env_options: dict[str, Any] = {
            "obs_mode": "per-zone",
            "margins": True,
            "observation": "global" if algorithm == "ppo" else "local",
            "action_mode": "delta",
            "controls": [],
        }

    def systems(self) -> list[str]:
        """The systems that a policy is shipped for."""
        return sorted(path.stem.partition("-")[2] for path in SHIPPED.glob(f"{self.algorithm}-*.safetensors"))

    def policy_for(self, system: str) -> Policy:
        """The policy for the system of this name."""
        if system not in self.systems():
            raise InputError(
                f"no {self.algorithm} policy is shipped for {system}. There is one for: "
                f"{', '.join(self.systems()) or 'no system'}. Train yours with `g2g train "
                f"agent={self.algorithm} out=runs/a`, and evaluate it with `policies=[runs/a]`."
            )
        return Policy(SHIPPED / f"{self.algorithm}-{system}.safetensors")

    def setup(self, view: View) -> None:
        self._policy = self.policy_for(view.system.name)
        self._policy.setup(view)

    def act(self, observation: Singles, view: View) -> Ints:
        return self._policy.act(observation, view)


def _difference(what: str, trained: Sequence[object], given: Sequence[object]) -> str:
    if len(trained) != len(given):
        return f"its {what} has {len(trained)} entries, and the env's has {len(given)}"
    pairs = ((ours, theirs) for ours, theirs in zip(trained, given, strict=True) if ours != theirs)
    return next((f"its {what} has {ours!r} where the env's has {theirs!r}" for ours, theirs in pairs), "")
