"""The typed settings of the commands, which the YAML files of `g2g_configs` fill in."""
