"""Trained PPO, IPPO and MAPPO policies. Running one needs NumPy alone; only `trainer` loads torch."""

from .policy import Policy, ShippedPolicy

__all__ = ["Policy", "ShippedPolicy"]
