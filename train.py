"""The same as `g2g train`."""

import sys

from g2g_env.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
