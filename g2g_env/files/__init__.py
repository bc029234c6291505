"""Reading text, YAML, tables and series as people save them."""
