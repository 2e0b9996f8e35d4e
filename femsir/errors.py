"""What femsir raises and warns, and the small checks that word it."""

import difflib
import inspect
import math
import numbers
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any


class InputError(ValueError):
    """Something the user gave cannot be used. The message says where, why and what to do.

    Example:
        >>> import femsir as fs
        >>> fs.Run(until=-1)
        Traceback (most recent call last):
        femsir.errors.InputError: until must be positive, not -1.
    """


class FemsirWarning(UserWarning):
    """The result may not be what the user wants: a mesh too coarse for the model, for instance.

    Example:
        >>> import femsir as fs
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", fs.FemsirWarning)  # stop at the first doubt
        ...     model = fs.load("examples/ring_local.toml")
    """


_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Keep this thread's warnings in a list instead of issuing them, as a worker does for its caller."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str) -> None:
    """Warn, pointing at the nearest caller outside femsir."""
    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    package = os.path.dirname(__file__) + os.sep
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn(message, FemsirWarning, stacklevel=level)


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place` (a file or a key), if there is one, before the message of any InputError."""
    try:
        yield
    except InputError as error:
        if place:
            error.args = (f"{place}: {error}",)
        raise


def shown(value: object) -> str:
    """A value as a message quotes it: cut short if it is long."""
    text = repr(value)
    return text if len(text) <= 80 else text[:77] + "..."


def unknown(kind: str, name: object, known: Iterable[str], similarity: float = 0.5) -> InputError:
    """The error for a name that is not among the known ones, with the nearest of them if it is similar enough."""
    names = list(known)
    folded = {other.casefold(): other for other in names}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=similarity)
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    choices = f" Choose from: {', '.join(names)}." if names else ""
    return InputError(f"unknown {kind} {shown(name)}.{hint}{choices}")


def choice(kind: str, name: Any, known: Iterable[str]) -> str:
    """`name`, if it is one of the known ones."""
    names = list(known)
    if not isinstance(name, str) or name not in names:
        raise unknown(kind, name, names)
    return name


def number(key: str, value: Any, *, least: float = -math.inf, most: float = math.inf) -> float:
    """`value` as a finite float between the bounds."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not abs(value) < 1e300:  # type: ignore[operator]
        raise InputError(f"{key} must be a finite number, not {shown(value)}.")
    result = float(value)
    if not least <= result <= most:
        wanted = f"at least {least:,.12g}" if result < least else f"at most {most:,.12g}"
        raise InputError(f"{key} must be {wanted}, not {result:,.12g}.")
    return result


def positive(key: str, value: Any) -> float:
    """`value` as a finite float above zero."""
    result = number(key, value)
    if result <= 0:
        raise InputError(f"{key} must be positive, not {result:g}.")
    return result


def whole(key: str, value: Any, *, least: float = 1, most: float = math.inf) -> int:
    """`value` as an integer between the bounds; 1e5 counts as one."""
    if not number(key, value, least=least, most=most).is_integer():
        raise InputError(f"{key} must be a whole number, not {value}.")
    return int(value)
