"""Opening the user's files, keeping a record of them, and reading text as people save it."""

import codecs
import os
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from pathlib import Path
from typing import Any

from femsir.errors import InputError, shown, unknown

_OFFICE_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_DOS_END_OF_FILE = "\x1a"
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

_records: ContextVar[tuple[list[Path], ...]] = ContextVar("records", default=())


@contextmanager
def recorded_files() -> Iterator[list[Path]]:
    """A list that gains the absolute path of every file that a reader opens meanwhile, sidecars included."""
    record: list[Path] = []
    token = _records.set((*_records.get(), record))
    try:
        yield record
    finally:
        _records.reset(token)


def record_file(path: Path) -> None:
    """Note that a result depends on this file. `check_file` and `read_text` do so themselves."""
    path = Path(os.path.abspath(path))
    for record in _records.get():
        if path not in record:
            record.append(path)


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
        if 0 < len(beside) <= 20:
            raise unknown("file", path.name, beside)
        raise InputError("there is no such file.")
    if path.stat().st_size == 0:
        raise InputError("the file is empty.")
    record_file(path)


def extra(module: str, purpose: str) -> Any:
    """A library that only some files need, and that is slow to load."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(f"reading {purpose} needs {module}. Install it with: pip install {module}") from None


def read_text(path: Path, fallback: str | None = None) -> str:
    """The file in UTF-8 or UTF-16, in the encoding that its byte-order mark names, or else in `fallback`."""
    check_file(path)
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"the file cannot be read: {error.strerror}.") from None
    if data.startswith(_OFFICE_SIGNATURES):
        raise InputError(
            "this is a workbook or an archive, not text. Give it its own suffix, or save the sheet as CSV."
        )
    if path.suffix.lower() == ".toml" and fallback is None and _only_comments_need_a_code_page(data):
        fallback = "cp1252"
    text = decoded(data, fallback)
    if "\0" in text:
        raise InputError("this is not a text file, or its encoding is not marked. Save it as UTF-8 text.")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip(_DOS_END_OF_FILE)


def is_unicode(path: Path) -> bool:
    """Whether a file that `read_text` has read needed no guess of its code page."""
    try:
        decoded(path.read_bytes())
    except InputError:
        return False
    return True


def decoded(data: bytes, fallback: str | None = None) -> str:
    try:
        return data.decode(_unicode_encoding(data)).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        if fallback is None:
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"line {line} is not UTF-8 text, and the file does not say which code page it is in. Save it as UTF-8."
            ) from None
        return data.removeprefix(codecs.BOM_UTF8).decode(fallback, errors="replace")


def _unicode_encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # UTF-16 with no mark shows by the zeros between its Latin letters.
    even_bytes, odd_bytes = data[0:400:2], data[1:400:2]
    zeros_first = even_bytes.count(0) > len(even_bytes) / 2
    zeros_second = odd_bytes.count(0) > len(odd_bytes) / 2
    if zeros_first == zeros_second:
        return "utf-8-sig"
    return "utf-16-be" if zeros_first else "utf-16-le"


def _only_comments_need_a_code_page(toml: bytes) -> bool:
    try:
        return repr(tomllib.loads(re.sub(rb"[\x80-\xff]", b"\xe9", toml).decode("latin-1"))).isascii()
    except (ValueError, RecursionError):
        return False
