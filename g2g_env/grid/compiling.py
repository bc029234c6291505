"""How the power flow's functions are compiled."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import ParamSpec, TypeVar, cast

import numba

P = ParamSpec("P")
R = TypeVar("R")

_SOURCES = ("compiling.py", "vectors.py", "lanes.py", "plan.py", "powerflow.py")
_DIGEST = hashlib.sha256(b"".join(Path(__file__).with_name(name).read_bytes() for name in _SOURCES))


def part(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a function that only kernels call, and that allocates nothing.

    With no entry from Python it compiles much sooner, and with no reference counts it runs much faster.
    """
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True, "_nrt": False}
    return cast(Callable[P, R], numba.njit(error_model="numpy", **options)(function))


def keyed_by_parts(function: Callable[P, R]) -> Callable[P, R]:
    """Numba's disk cache notices changes to a kernel's own file only, so name the kernel after the others."""
    function.__qualname__ += f"_{_DIGEST.hexdigest()[:8]}"
    return function
