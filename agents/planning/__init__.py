"""Agents that plan by dynamic programming over the joint ladders."""

from .mpc import MPC
from .oracle import Oracle

__all__ = ["MPC", "Oracle"]
