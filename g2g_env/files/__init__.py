"""Reading text, YAML, tables and series as people save them."""

from g2g_env.files.notes import InputWarning
from g2g_env.files.series import read_series

__all__ = ["InputWarning", "read_series"]
