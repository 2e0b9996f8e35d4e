"""Where compiled code and matplotlib's list of fonts are kept, and when compiled code is out of date."""

import hashlib
import os
import re
import stat
import tempfile
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).parent
_IMPORT = re.compile(r"^from femsir\.([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)
_KERNEL = re.compile(r"^@(compiled|summing|subroutine|inlined|intrinsic)\b", re.MULTILINE)
_CONSTANT = re.compile(r"\b[A-Z][A-Z_0-9]+\b")


@cache
def spare_folder() -> Path | None:
    """A folder among the temporary files, for when neither the installation nor the home folder is writable.

    What is kept there is run later, so it must belong to this user and be closed to others.
    """
    try:
        user = os.getuid() if hasattr(os, "getuid") else None
        folder = Path(tempfile.gettempdir(), f"femsir-cache-{user}")
        folder.mkdir(mode=0o700, exist_ok=True)
        facts = folder.lstat()
    except OSError:
        return None
    private = user is None or (facts.st_uid == user and not facts.st_mode & 0o077)
    return folder if private and stat.S_ISDIR(facts.st_mode) else None


def house_matplotlib() -> None:
    """With no writable home, matplotlib would warn and list the fonts again in every process."""
    if not os.access(os.path.expanduser("~"), os.W_OK) and (folder := spare_folder()):
        os.environ.setdefault("MPLCONFIGDIR", str(folder / "matplotlib"))


@cache
def source_stamp(file: str) -> str:
    """A digest of all the source that a file's kernels are compiled from.

    That is the file, the options in compute.py and, import by import, the files that have kernels or lend constants.
    """
    files = [Path(file), _PACKAGE / "compute.py"]
    for path in files:
        for module, names in _IMPORT.findall(_source(path)):
            other = _PACKAGE / f"{module.replace('.', '/')}.py"
            if other not in files and (_CONSTANT.search(names) or _KERNEL.search(_source(other))):
                files.append(other)
    return hashlib.sha256("".join(map(_source, files)).encode()).hexdigest()


@cache
def _source(path: Path) -> str:
    return path.read_text(encoding="utf-8") if path.is_file() else ""
