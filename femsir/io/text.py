"""Reading text files as people save them."""

import codecs
import os
from pathlib import Path
from typing import Any

from femsir.errors import InputError, shown, unknown

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def as_path(name: Any) -> Path:
    if not isinstance(name, str | os.PathLike) or "\0" in str(name):
        raise InputError(f"expected the name of a file, not {shown(name)}.")
    return Path(name)


def check_file(path: Path) -> None:
    """Refuse a file that is missing or empty. Callers name the file, with `located`."""
    if path.is_dir():
        raise InputError("this is a folder; give a file.")
    if not path.is_file():
        beside = sorted(other.name for other in path.parent.glob(f"*{path.suffix}") if other.is_file())
        raise (unknown("file", path.name, beside) if 0 < len(beside) <= 20 else InputError("there is no such file."))
    if path.stat().st_size == 0:
        raise InputError("the file is empty.")


def read_text(path: Path, fallback: str | None = None) -> str:
    """The file in UTF-8, in the encoding that its byte-order mark names, or else in `fallback`."""
    check_file(path)
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"the file cannot be read: {error.strerror}.") from None
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if fallback is None:
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(f"line {line} is not UTF-8 text. Save the file as UTF-8.") from None
        text = data.decode(fallback, errors="replace")
    if "\0" in text:
        raise InputError("this is not a text file, or its encoding is not marked. Save it as UTF-8 text.")
    return text.replace("\r\n", "\n").replace("\r", "\n")
