"""How much datacenter a feeder can host, and how a bare feeder becomes a task."""
