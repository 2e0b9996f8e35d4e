"""Progress bars."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Lock

from tqdm import tqdm

Advance = Callable[[float], None]


@contextmanager
def progress_bar(title: str, total: float, show: bool) -> Iterator[Advance]:
    """Yield a function, safe in any thread, that moves a bar on. Short work shows no bar."""
    if not show or total <= 0:
        yield lambda amount: None
        return
    lock = Lock()
    layout = "{desc:<12} {percentage:3.0f}% |{bar}| {elapsed}, {remaining} left"
    with tqdm(total=total, desc=title, bar_format=layout, delay=0.5, leave=False, miniters=0) as bar:

        def advance(amount: float) -> None:
            with lock:
                bar.update(min(amount, total * (1 - 1e-12) - bar.n))

        yield advance
