"""The ``femsir`` command: arguments in, folders and summaries out. It holds no numerics.

`commands` has the parsers, and `pipeline` the steps of ``run`` and its parts. The numerical libraries are imported
only once the arguments are understood.
"""

import atexit
import gc
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from femsir.cli.arguments import parse
from femsir.errors import FemsirWarning, InputError
from femsir.runtime.caches import relocate_matplotlib_cache


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit code is 0, 2 for bad input, 1 if the machine fails it, or 130 or 143 if stopped."""
    arguments = parse(argv)
    _prepare_process(is_ours=argv is None)
    try:
        with warnings.catch_warnings(), _sigterm_as_interrupt():
            warnings.simplefilter("default", FemsirWarning)
            warnings.showwarning = _show_warning
            return arguments.execute(arguments) or 0
    except InputError as error:
        return _fail(f"error: {error}", 2)
    except BrokenPipeError:  # the reader has gone, as `head` does; Python would complain again as it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        return _fail(f"error: {error.filename or 'cannot go on'}: {error.strerror or error}.", 1)
    except BrokenExecutor:
        return _fail("error: a worker died, perhaps for want of memory. Use fewer --workers, with --resume.", 1)
    except MemoryError:
        return _fail("error: out of memory. Use fewer cells, individuals or output times.", 1)
    except _Terminated:
        return _fail("terminated.", 143)
    except KeyboardInterrupt:
        return _fail("interrupted.", 130)


def _prepare_process(is_ours: bool) -> None:
    """`is_ours` says that the process was started for this command, and not by a program that calls `main`."""
    # femsir runs its own threads, and idle BLAS threads would spin on the same cores.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    relocate_matplotlib_cache()
    if is_ours:  # looking for garbage would take a fifth of a short run
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")


class _Terminated(KeyboardInterrupt):
    """The process was sent SIGTERM."""


@contextmanager
def _sigterm_as_interrupt() -> Iterator[None]:
    """Treat a batch system's SIGTERM as Ctrl-C, so that what is finished gets saved."""

    def terminate(*ignored: Any) -> None:
        raise _Terminated

    with ExitStack() as stack:
        with suppress(ValueError):  # only the main thread may
            earlier_handler = signal.signal(signal.SIGTERM, terminate)
            stack.callback(signal.signal, signal.SIGTERM, earlier_handler)
        yield


def _fail(message: str, code: int) -> int:
    print(f"femsir: {message}", file=sys.stderr)
    return code


def _show_warning(message: Warning | str, *ignored: Any, **also_ignored: Any) -> None:
    print(f"femsir: warning: {message}", file=sys.stderr)
