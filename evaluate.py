"""The same as `g2g evaluate`."""

import sys

from g2g_env.cli import main

if __name__ == "__main__":
    sys.exit(main(["evaluate", *sys.argv[1:]]))
