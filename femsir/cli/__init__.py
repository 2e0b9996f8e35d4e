"""The ``femsir`` command. The numerical libraries are imported only once the arguments are understood."""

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
    # femsir runs its own threads, and idle BLAS threads would spin on the same cores.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    relocate_matplotlib_cache()
    if argv is None:  # the process is ours, and looking for garbage would take a fifth of a short run
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(), _stopping_gently():
            warnings.simplefilter("default", FemsirWarning)
            warnings.showwarning = _show_warning
            return arguments.execute(arguments) or 0
    except InputError as error:
        return _fail(f"error: {error}", 2)
    except BrokenPipeError:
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


class _Terminated(KeyboardInterrupt):
    pass


@contextmanager
def _stopping_gently() -> Iterator[None]:
    """Treat a batch system's SIGTERM as Ctrl-C, so that what is finished gets saved."""

    def terminate(*ignored: Any) -> None:
        raise _Terminated

    with ExitStack() as stack:
        with suppress(ValueError):  # only the main thread may
            stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, terminate))
        yield


def _fail(message: str, code: int) -> int:
    print(f"femsir: {message}", file=sys.stderr)
    return code


def _show_warning(message: Warning | str, *ignored: Any, **also_ignored: Any) -> None:
    print(f"femsir: warning: {message}", file=sys.stderr)
