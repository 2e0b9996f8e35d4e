"""Compiling kernels with numba, and keeping the machine code on disk.

The cache builds on private parts of numba, which is why pyproject.toml bounds its version from above.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile

from femsir.runtime.caches import spare_folder
from femsir.runtime.compiler import SeparatingCompiler, SinglePassCompiler
from femsir.runtime.fingerprints import field_names, fingerprint

Function = TypeVar("Function", bound=Callable[..., Any])

# Any number as a signed 64-bit integer. In compiled code `int` would keep a narrower or unsigned type.
integer: Callable[[Any], int] = np.int64  # type: ignore[assignment]
# As an unsigned one. That spares an index the test for being negative, which keeps loops from vector instructions.
unsigned: Callable[[Any], int] = np.uint64  # type: ignore[assignment]

# Kernels allocate nothing, so reference counting is off: it would dominate the event loops.
_OPTIONS = {
    "error_model": "numpy",
    "fastmath": {"contract"},
    "_nrt": False,
    "no_cfunc_wrapper": True,
    "pipeline_class": SinglePassCompiler,
}


class _Index(IndexDataCacheFile):
    """The list of a kernel's compiled versions. It is void if it was written under another stamp."""

    def _load_index(self) -> dict[Any, str]:
        try:
            return super()._load_index()
        except (ImportError, AttributeError):  # it names a class that has since been moved or renamed
            return {}


class _Cache(FunctionCache):
    """numba's cache, which by itself notices a change only in the kernel's own file."""

    def __init__(self, dispatcher: Any) -> None:
        super().__init__(dispatcher.py_func)
        self._dispatcher = dispatcher

    def _stamp(self) -> None:
        """This cannot be done on import: the kernel may call functions that are defined after it."""
        self._cache_file = _Index(self._cache_path, self._impl.filename_base, fingerprint(self._dispatcher))

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return (*super()._index_key(signature, codegen), field_names(signature))

    def load_overload(self, *arguments: Any) -> Any:
        self._stamp()
        return super().load_overload(*arguments)

    def save_overload(self, *arguments: Any) -> None:
        with suppress(OSError):  # a full disk should cost the cache, and not the run
            super().save_overload(*arguments)


def _cache_for(dispatcher: Any) -> _Cache | None:
    """A cache in the usual place, or else among the temporary files; None if nowhere is writable."""
    with suppress(RuntimeError):
        return _Cache(dispatcher)
    usual = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(spare_folder() or "")
    try:
        return _Cache(dispatcher)
    except RuntimeError:
        return None
    finally:
        numba.config.CACHE_DIR = usual


def compiled(function: Function, **options: Any) -> Function:
    """Compile on first use, and keep the machine code on disk. The function must not allocate."""
    dispatcher = numba.njit(nogil=True, **_OPTIONS | options)(function)
    if cache := _cache_for(dispatcher):
        dispatcher._cache = cache  # noqa: SLF001 - numba has no public way to choose a cache
    return dispatcher


def summing(function: Function) -> Function:
    """As `compiled`, with leave to reorder sums so that they use vector instructions."""
    return compiled(function, fastmath={"contract", "reassoc"})


def subroutine(function: Function) -> Function:
    """A function that only compiled code may call. numba makes it `inlined` if its first caller is."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inlined(function: Function) -> Function:
    """A `subroutine` of an inner loop."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


def separate(function: Function) -> Function:
    """A `subroutine` that is never inlined. Its loops have the registers to themselves, and it is optimised once."""
    options = _OPTIONS | {"pipeline_class": SeparatingCompiler}
    return numba.njit(no_cpython_wrapper=True, forceinline=False, **options)(function)
