"""The packaged agents. Each follows `g2g_env.envs.Agent`."""

from .droop import Droop
from .fixed import FixedBatch, NoCoordination
from .ofo import OFO
from .planning import MPC, Oracle
from .rule import Rule

__all__ = ["MPC", "OFO", "Droop", "FixedBatch", "NoCoordination", "Oracle", "Rule"]
