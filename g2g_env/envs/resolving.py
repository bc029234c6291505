"""A system with an env's options folded in."""

from collections.abc import Mapping
from dataclasses import replace
from typing import cast, get_args

from g2g_env.envs.settings import EnvSettings
from g2g_env.errors import InputError, unknown
from g2g_env.files.yaml_files import validate
from g2g_env.scenarios import System, load_system
from g2g_env.scenarios.field import FIELD_SENSORS, PERFECT_SENSORS, SensorSettings, Serving
from g2g_env.scenarios.system_file import LoadBand, RewardWeights


def resolve_system(settings: EnvSettings) -> System:
    """The settings' system, with their reward weights, load band and Field options in place of its own."""
    system = load_system(settings.system, workloads=settings.workloads)
    if settings.reward:
        weights = {**vars(system.reward), **{str(name).lower(): w for name, w in settings.reward.items()}}
        system = replace(system, reward=validate(RewardWeights, weights, "reward"))
    if settings.load_band_pu is not None:
        system = replace(
            system,
            load_band_pu=validate(LoadBand, {"load_band_pu": settings.load_band_pu}, "options").load_band_pu,
        )
    if settings.serving is not None:
        if settings.serving not in get_args(Serving):
            raise unknown("serving", settings.serving, get_args(Serving))
        system = replace(system, serving=cast(Serving, settings.serving))
    if settings.sensors is not None:
        system = replace(system, sensors=_sensors(system.sensors, settings.sensors))
    if settings.outlook is not None:
        if settings.outlook not in (True, False):
            raise unknown("outlook", settings.outlook, (True, False))
        system = replace(system, outlook=bool(settings.outlook))
    return system


def _sensors(own: SensorSettings, given: Mapping[str, float] | bool) -> SensorSettings:
    if isinstance(given, bool):
        return FIELD_SENSORS if given else PERFECT_SENSORS
    if not isinstance(given, Mapping):
        raise InputError(f"sensors takes True, False or settings such as {{'delay_s': 2}}; got {given!r}.")
    changes = {str(name).lower(): value for name, value in given.items()}
    return validate(SensorSettings, vars(own) | changes, "sensors")
