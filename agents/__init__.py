"""The packaged agents. Each follows `g2g_env.envs.Agent`."""

from .droop import Droop
from .fixed import FixedBatch, NoCoordination
from .ofo import OFO

__all__ = ["OFO", "Droop", "FixedBatch", "NoCoordination"]
