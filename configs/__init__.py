"""Hydra configs, found as `pkg://g2g_configs`, and their typed schemas."""
