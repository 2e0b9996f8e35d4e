"""Where compiled code and matplotlib's list of fonts are kept."""

import os
import stat
import tempfile
from functools import cache
from pathlib import Path


@cache
def spare_folder() -> Path | None:
    """A folder among the temporary files, for when neither the installation nor the home folder is writable.

    What is kept there is run later, so it must belong to this user and be closed to others.
    """
    try:
        user = os.getuid() if hasattr(os, "getuid") else None
        folder = Path(tempfile.gettempdir(), f"femsir-cache-{user}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    private = user is None or (status.st_uid == user and not status.st_mode & 0o077)
    return folder if private and stat.S_ISDIR(status.st_mode) else None


def relocate_matplotlib_cache() -> None:
    """Give matplotlib a cache if there is no writable home. It would warn and list the fonts in every process."""
    if not os.access(os.path.expanduser("~"), os.W_OK) and (folder := spare_folder()):
        os.environ.setdefault("MPLCONFIGDIR", str(folder / "matplotlib"))
