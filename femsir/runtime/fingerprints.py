"""Telling when compiled code is out of date.

numba builds into a kernel every function and constant that it names. A fingerprint follows those same names, from
function to function, so it changes with any of them wherever they are defined, and with nothing else.
"""

import hashlib
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np


def fingerprint(kernel: Any) -> str:
    """A digest of everything that a kernel is compiled from."""
    description = "\n".join(_describe(kernel, seen=set()))
    return hashlib.sha256(description.encode()).hexdigest()


def field_names(signature: Any) -> tuple[Any, ...]:
    """The fields of the named tuples among numba's types, which numba itself compares by position only."""
    return tuple((getattr(kind, "fields", None), field_names(getattr(kind, "types", ()))) for kind in signature)


def _describe(value: Any, seen: set[int]) -> Iterator[str]:
    if hasattr(value, "py_func"):  # a compiled function
        yield from _describe(value.targetoptions, seen)
        yield from _describe(value.py_func, seen)
    elif hasattr(value, "__wrapped__"):  # an intrinsic
        yield from _describe(value.__wrapped__, seen)
    elif isinstance(value, FunctionType):
        yield from _describe_function(value, seen)
    elif isinstance(value, type):
        yield f"{value.__module__}.{value.__qualname__}{getattr(value, '_fields', '')}"
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype}{value.tolist()}"
    elif isinstance(value, dict):
        yield from _describe(sorted(value.items(), key=lambda item: str(item[0])), seen)
    elif isinstance(value, tuple | list):
        yield "("
        for item in value:
            yield from _describe(item, seen)
        yield ")"
    elif isinstance(value, set | frozenset):
        yield repr(sorted(value, key=repr))
    elif isinstance(value, bool | int | float | complex | str | bytes | np.generic | None):
        yield repr(value)
    else:
        yield str(getattr(value, "__name__", getattr(value, "name", type(value).__name__)))


def _describe_function(function: FunctionType, seen: set[int]) -> Iterator[str]:
    yield function.__qualname__
    package = function.__module__.partition(".")[0]
    if id(function) in seen or package in ("numba", "numpy", "llvmlite"):
        return
    seen.add(id(function))
    yield from _describe(function.__defaults__, seen)
    yield from _describe([cell.cell_contents for cell in function.__closure__ or ()], seen)
    for code in _code_objects(function.__code__):
        yield code.co_code.hex()
        yield from _describe([constant for constant in code.co_consts if not isinstance(constant, CodeType)], seen)
        for name in code.co_names:
            yield name
            named = function.__globals__.get(name)
            yield from _describe(named, seen)
            if isinstance(named, ModuleType) and named.__name__.partition(".")[0] == package:
                yield from _describe([vars(named).get(attribute) for attribute in code.co_names], seen)


def _code_objects(code: CodeType) -> Iterator[CodeType]:
    """A function's code, and that of the functions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code_objects(constant)
