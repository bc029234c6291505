"""How the simulator's kernels are compiled, cached and spread over threads."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from types import FunctionType
from typing import TYPE_CHECKING, Any, Generic, ParamSpec, TypeVar, cast, overload

import numba

from g2g_env.sim.kernel_cache import KernelCache

P = ParamSpec("P")
R = TypeVar("R")

COMPILING = not numba.config.DISABLE_JIT
"""With NUMBA_DISABLE_JIT=1 the kernels run as plain Python, for a debugger."""

if TYPE_CHECKING:

    def prange(stop: int) -> Iterable[int]: ...

else:
    prange = numba.prange


def _compile(function: Callable[P, R], *, cached: bool = True, **options: object) -> Callable[P, R]:
    if not COMPILING:
        return function
    # Only fused multiply-add is allowed: full fast-math would drop the NaN checks.
    options.setdefault("fastmath", {"contract"})
    # Said outright, since a callee would otherwise take it from whichever kernel happens to call it first.
    options.setdefault("_nrt", True)
    dispatcher = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    # Numba caches beside the source, or else in the user's cache folder, and raises if it can write neither.
    if cached:
        with suppress(RuntimeError):
            dispatcher._cache = KernelCache(dispatcher)
    return cast(Callable[P, R], dispatcher)


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a function on first use, and cache the machine code on disk."""
    return _compile(function)


@overload
def in_place(function: Callable[P, R], /) -> Callable[P, R]: ...
@overload
def in_place(*, inlined: bool) -> Callable[[Callable[P, R]], Callable[P, R]]: ...
def in_place(function: Any = None, /, *, inlined: bool = True) -> Any:
    """Compile a function that allocates and returns no array, and so need not count references to any."""
    options = {"forceinline": inlined, "_nrt": False}
    return partial(_compile, **options) if function is None else _compile(function, **options)


def part(function: Callable[P, R]) -> Callable[P, R]:
    """Like `in_place`, for a function that only kernels call. It compiles sooner."""
    return _compile(function, cached=False, forceinline=True, _nrt=False, no_cpython_wrapper=True)


def inline(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a small function that kernels call in their inner loops."""
    return _compile(function, forceinline=True)


def reduction(function: Callable[P, R]) -> Callable[P, R]:
    """Compile sums and extremes over finite numbers, which vectorise only if they may be reordered."""
    return _compile(function, fastmath=True)


class Threaded(Generic[P, R]):
    """A kernel whose outer loop is a `prange`: call it as `kernel.on(threads)(...)`.

    The serial form is compiled apart, so that one thread never starts Numba's thread pool,
    which does not survive a fork.
    """

    def __init__(self, function: Callable[P, R], *, allocates: bool = True) -> None:
        twin = FunctionType(function.__code__, function.__globals__, function.__name__)
        twin.__qualname__ = f"{function.__qualname__}_threaded"  # the name keys the disk cache
        self._serial = _compile(function, _nrt=allocates)
        self._parallel = _compile(cast(Callable[P, R], twin), parallel=True)

    @staticmethod
    def in_place(function: Callable[P, R]) -> "Threaded[P, R]":
        """For a kernel that allocates nothing. See `in_place`."""
        return Threaded(function, allocates=False)

    def on(self, threads: int) -> Callable[P, R]:
        """The form for this many threads. Set the pool's size with `use_threads`."""
        return self._serial if threads == 1 else self._parallel


def use_threads(threads: int) -> None:
    """Size the calling thread's pool, up to the number of cores."""
    if threads > 1:
        numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))
