"""`python -m g2g_env.cli` is `g2g`."""

from g2g_env.cli import main

raise SystemExit(main())
