"""Progress bars."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Lock

from tqdm import tqdm

Advance = Callable[[float], None]


@contextmanager
def progress_bar(title: str, total: float, show: bool) -> Iterator[Advance]:
    """Yield a function, safe in any thread, that moves a bar on. Short work shows no bar, nor does a log."""
    if not show or total <= 0 or not _is_watched():
        yield lambda amount: None
        return
    lock = Lock()
    layout = "{desc:<12} {percentage:3.0f}% |{bar}| {elapsed}, {remaining} left"
    with tqdm(total=total, desc=title, bar_format=layout, delay=0.5, leave=False, miniters=0) as bar:

        def advance(amount: float) -> None:
            with lock:
                left = total * (1 - 1e-12) - bar.n  # tqdm warns if round-off takes it past the total
                bar.update(min(amount, left))

        yield advance


def _is_watched() -> bool:
    """Whether messages go to a terminal or a notebook, where a bar can be drawn over itself."""
    notebook = sys.modules.get("ipykernel.iostream")
    if notebook and isinstance(sys.stderr, notebook.OutStream):
        return True
    return sys.stderr is not None and sys.stderr.isatty()
