"""A pool of OpenDSS contexts. Each holds one circuit; a dropped one is never freed, so they are reused."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Complexes = NDArray[np.complex128]

Engine: TypeAlias = Any
"""An opendssdirect.py context. The library has no type information."""

# These two settings outlive `Clear`, so one feeder's would leak into the next.
_FRESH = ("clear", "set defaultbasefrequency=60", "new circuit.empty", "set earthmodel=deri", "clear")

_idle: list[Engine] = []
_creating = threading.Lock()


class _WaitingModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if sys.modules.get(self.__name__) is self:
            raise AttributeError(name)
        return getattr(import_module(self.__name__), name)


@cache
def _library() -> Any:
    """opendssdirect.py. It would import pandas, which takes half a second, so it gets one that waits."""
    waiting = _WaitingModule("pandas")
    sys.modules.setdefault("pandas", waiting)
    try:
        return import_module("opendssdirect")
    finally:
        if sys.modules.get("pandas") is waiting:
            del sys.modules["pandas"]


def engine_error() -> type[Exception]:
    """What OpenDSS raises."""
    error: type[Exception] = _library().DSSException
    return error


def acquire() -> Engine:
    """An empty context, for the caller alone until it is given to `release`."""
    try:
        engine = _idle.pop()
    except IndexError:
        engine = _create()
    for command in _FRESH:
        engine.Text.Command(command)
    return engine


def release(engine: Engine) -> None:
    """Hand a context back."""
    _idle.append(engine)


@contextmanager
def borrowed() -> Iterator[Engine]:
    """An empty context for the length of a `with` block."""
    engine = acquire()
    try:
        yield engine
    finally:
        release(engine)


def _create() -> Engine:
    # A new context would move the working directory. The switch is process-wide, so it is put back.
    with _creating:
        opendssdirect = _library()
        allowed = opendssdirect.Basic.AllowChangeDir()
        opendssdirect.Basic.AllowChangeDir(False)
        try:
            return opendssdirect.NewContext()
        finally:
            opendssdirect.Basic.AllowChangeDir(allowed)


def _view(engine: Engine, pointer: Any) -> Complexes:
    size = (engine.Circuit.NumNodes() + 1) * np.dtype(np.complex128).itemsize
    return np.frombuffer(engine.dss_ffi.buffer(pointer, size), np.complex128)[1:]  # entry 0 is the ground


def voltages_v(engine: Engine) -> Complexes:
    """A writable view of the solver's voltages in `YNodeOrder`, valid until the circuit's buses change."""
    return _view(engine, engine.YMatrix.VVector())


def source_currents_a(engine: Engine) -> Complexes:
    """The Norton currents of all sources, in `YNodeOrder`."""
    engine.YMatrix.ZeroInjCurr()
    engine.YMatrix.GetSourceInjCurrents()
    return _view(engine, engine.YMatrix.IVector()).copy()


def each(collection: Any) -> Iterator[str]:
    """Make each enabled element of a collection such as `engine.Loads` active in turn, and give its name."""
    found = collection.First()
    while found:
        yield collection.Name()
        found = collection.Next()


def primitive_admittance_s(engine: Engine) -> Complexes:
    """The active element's admittance matrix over its conductors."""
    values = np.asarray(engine.CktElement.YPrim(), np.float64).view(np.complex128)
    size = round(len(values) ** 0.5)
    return values.reshape(size, size).T


def direct(engine: Engine) -> Any:
    """The same context with the interface of opendssdirect.py."""
    return engine
