"""Gymnasium and PettingZoo envs in which AI datacenters steer LLM batch sizes to hold a feeder's voltages.

Importing the package registers the ids with Gymnasium, and with PettingZoo where it has a registry.
"""

from typing import TYPE_CHECKING, Any

from g2g_env.errors import InputError
from g2g_env.ids import ENV_IDS, options_of
from g2g_env.registration import register_all
from g2g_env.version import __version__

if TYPE_CHECKING:
    from g2g_env.envs.multi_agent import G2GParallelEnv

__all__ = ["ENV_IDS", "InputError", "__version__", "aec_env", "parallel_env"]

register_all()


def parallel_env(env_id: str, **options: Any) -> "G2GParallelEnv":
    """A PettingZoo parallel env with one agent per datacenter. `G2GParallelEnv` lists the options."""
    from g2g_env.envs.multi_agent import G2GParallelEnv

    return G2GParallelEnv(**{**options_of(env_id), **options})


def aec_env(env_id: str, **options: Any) -> Any:
    """The AEC form of `parallel_env`."""
    from g2g_env.envs.multi_agent import as_aec

    return as_aec(parallel_env(env_id, **options))
