"""Runs a command whose arguments are Hydra overrides, once or as a sweep."""

import os
import re
import shutil
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

import g2g_env.schemas.env  # noqa: F401  (registers the schema)
from g2g_env.errors import InputError, unknown
from g2g_env.ids import builtin_name

_SWEEP_FLAGS = {"-m", "--multirun"}
_PLAIN = re.compile(r"[\w\s/:+.$%*@?|,${}-]*", re.ASCII)
_SWEEP_FUNCTION = re.compile(r"(range|choice|glob|sort|shuffle)\(.*\)")


def run(argv: list[str], config_name: str, task: Callable[[Any], int | None], usage: str) -> int:
    """Compose `configs/<config_name>.yaml` with the overrides in `argv`, and hand `task` the typed config.

    With `-m`, Hydra's launcher runs `task`, which must be a module's function, for each job of the sweep.
    """
    overrides = [_quoted(_with_system_names(word)) for word in argv if word not in _SWEEP_FLAGS]
    try:
        if {"-h", "--help"} & set(argv):
            config = _compose(config_name, [word for word in overrides if not word.startswith("-")])
            print(usage.strip(), "Settings, to change as key=value:", OmegaConf.to_yaml(config), sep="\n\n")
            return 0
        for word in overrides:
            if word.startswith("-") or ("=" not in word and not word.startswith("~")):
                raise InputError(f"cannot read the argument {word!r}: write key=value, or see --help.")
        if is_sweep(argv):
            return _sweep(config_name, overrides, task)
        return _job(task, _compose(config_name, overrides))
    except (HydraException, OmegaConfBaseException) as error:
        raise _explained(error, config_name) from None


def is_sweep(argv: list[str]) -> bool:
    """Whether the arguments ask for a sweep: by `-m`, or by naming a packaged sweep or launcher."""
    return any(word in _SWEEP_FLAGS or word.startswith(("+sweep=", "+launcher=")) for word in argv)


def output_folder(out: str) -> Path:
    """Where a command writes: `out`, or the job's own folder in a sweep."""
    sweeping = HydraConfig.initialized() and HydraConfig.get().mode == RunMode.MULTIRUN
    return Path(HydraConfig.get().runtime.output_dir if sweeping else out).expanduser()


def _with_system_names(override: str) -> str:
    """Let `env=` take an id, or a name in any letter case."""
    key, _, names = override.partition("=")
    if key == "env.sensors" and not names.startswith("{"):
        return f"env.sensors.preset={names}"
    if key != "env" or not names:
        return override
    return "env=" + ",".join(builtin_name(name) or name for name in names.split(","))


def _quoted(override: str) -> str:
    """Quote what Hydra's grammar would refuse, such as a path with accents, brackets or backslashes."""
    key, equals, value = override.partition("=")
    if _PLAIN.fullmatch(value) or _SWEEP_FUNCTION.fullmatch(value) or value[0] in "'\"{":
        return override
    if value[0] == "[" and value[-1] == "]":
        if re.search(r"['\"{\[]", value[1:-1]):
            return override
        return f"{key}=[{','.join(_quoted('=' + item.strip())[1:] for item in value[1:-1].split(','))}]"
    escaped = re.sub(r"(\\*)('|$)", lambda m: m[1] * 2 + ("\\'" if m[2] else ""), value)
    return f"{key}{equals}'{escaped}'"


def _compose(config_name: str, overrides: list[str]) -> DictConfig:
    with hydra.initialize_config_module("g2g_configs", version_base="1.3"):
        return hydra.compose(config_name, overrides)


def _job(task: Callable[[Any], int | None], config: DictConfig) -> int:
    return task(OmegaConf.to_object(config)) or 0


def _sweep(config_name: str, overrides: list[str], task: Callable[[Any], int | None]) -> int:
    def job(config: DictConfig) -> None:
        if _job(task, config):
            raise InputError("a job of the sweep failed; its messages are above.")

    if {"+launcher=slurm", "hydra/launcher=submitit_slurm"} & set(overrides) and not shutil.which("srun"):
        raise InputError("Slurm's srun is not on this machine. Use +launcher=joblib or submitit-local here.")
    # `hydra.main` reads the process's arguments, and prints errors itself unless told to raise them.
    with (
        patch.object(sys, "argv", ["g2g", "--multirun", *overrides]),
        patch.dict(os.environ, HYDRA_FULL_ERROR="1"),
    ):
        hydra.main("pkg://g2g_configs", config_name, version_base="1.3")(job)()
    return 0


def _explained(error: Exception, config_name: str) -> InputError:
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        return unknown(group, name, [option for option in error.options if "schema" not in option])
    text = str(error).strip()
    absent = re.match(r"Could not override '([\w.]+)'\.\nTo append", text)
    if absent:
        parent, _, name = absent[1].rpartition(".")
        siblings = OmegaConf.select(_compose(config_name, []), parent, default={})
        return unknown("setting", name, siblings if isinstance(siblings, DictConfig) else [], parent)
    cause = str(error.__cause__ or "").partition("\n")[0]
    return InputError(" ".join(f"{text}{': ' if cause else ''}{cause}".split("See https")[0].split()))
