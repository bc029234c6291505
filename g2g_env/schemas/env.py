"""The typed schema of the `env` group."""

from dataclasses import asdict, dataclass, field
from typing import Any

from hydra.core.config_store import ConfigStore


@dataclass
class RewardConfig:
    voltage: float | None = None
    throughput: float | None = None
    latency: float | None = None
    switching: float | None = None
    tap: float | None = None
    storage: float | None = None
    replica_move: float | None = None
    replica_shed: float | None = None


@dataclass
class EnvConfig:
    """Env options. One that is left at null keeps the default of the system, the recipe or the policy."""

    system: str = "ieee13-1dc"
    obs_mode: str | None = None
    margins: bool | None = None
    action_mode: str | None = None
    controls: list[str] | None = None
    reward: RewardConfig = field(default_factory=RewardConfig)
    library: str | None = None
    workloads: str | None = None
    tick_s: float | None = None
    regulator_controls: bool | None = None
    load_band_pu: list[float] | None = None

    def options(self, system: str | None = None) -> dict[str, Any]:
        """The options that are set, for `EnvSettings.of`. `system` is a command's `system=FILE`."""
        given: dict[str, Any] = asdict(self) | {"system": system or self.system}
        given["reward"] = {
            name: weight for name, weight in given["reward"].items() if weight is not None
        } or None
        return {name: value for name, value in given.items() if value is not None}


ConfigStore.instance().store(group="env", name="schema", node=EnvConfig)
