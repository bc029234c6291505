"""The decision problem, its batched core, and the Gymnasium and PettingZoo adapters."""

from g2g_env.envs.agent import Agent, View
from g2g_env.envs.core import Core
from g2g_env.envs.driver import AgentController, Driver, agent_names, build_agent
from g2g_env.envs.metrics import METRICS
from g2g_env.envs.settings import EnvSettings
from g2g_env.envs.single import G2GEnv
from g2g_env.envs.vector import G2GVectorEnv

__all__ = [
    "METRICS",
    "Agent",
    "AgentController",
    "Core",
    "Driver",
    "EnvSettings",
    "G2GEnv",
    "G2GVectorEnv",
    "View",
    "agent_names",
    "build_agent",
]
