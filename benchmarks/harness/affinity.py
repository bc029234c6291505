"""The cores that a measurement runs on. It imports no `g2g_env`, so it works beside any revision."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def busy_core() -> Iterator[None]:
    """Another process spins on one core meanwhile."""
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as spinner:
        try:
            if hasattr(os, "sched_setaffinity"):
                os.sched_setaffinity(spinner.pid, {min(os.sched_getaffinity(0))})
            yield
        finally:
            spinner.kill()


@contextmanager
def one_core(index: int = -1) -> Iterator[None]:
    """Pin the calling thread, where the platform can. Elsewhere, CPU time still counts every thread."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {sorted(allowed)[index]})
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)
