"""How much datacenter a feeder can host, and how a bare feeder becomes a task."""

from g2g_env.hosting.limits import Limit, static_limits

__all__ = ["Limit", "static_limits"]
