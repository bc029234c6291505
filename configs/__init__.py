"""Hydra configs, found as `pkg://g2g_configs`. Their typed schemas are in `g2g_env.schemas`."""
