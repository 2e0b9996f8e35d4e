"""Getting at a file as it was downloaded: in an archive, in a folder, or under a name that GDAL misreads."""

import gzip
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

from femsir.errors import InputError, choice, located
from femsir.io.text import check_file

ARCHIVES = (".zip", ".kmz", ".gz")
_MOST_BYTES = 20e9
# GDAL's Python wrappers parse a path as an address, in which these have a meaning.
_ADDRESS_MARKS = re.compile(r"[!#?;]")


@contextmanager
def unpacked(path: Path, suffixes: Collection[str], layer: str | None = None) -> Iterator[Path]:
    """The file itself or, if it is an archive, a temporary copy of the one file in it with one of the `suffixes`.

    The files that go with that one are unpacked beside it. If an archive has several, `layer` chooses by name.
    """
    check_file(path)
    if path.suffix.lower() not in ARCHIVES:
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="femsir-") as folder:
        try:
            if path.suffix.lower() == ".gz":
                inner = _gunzipped(path, Path(folder))
            else:
                inner = _unzipped(path, Path(folder), suffixes, layer)
        except (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError) as error:
            raise InputError(f"the archive is damaged or cut short ({error}). Download it again.") from None
        except (RuntimeError, OSError) as error:  # a password, a rare kind of compression, or a full disk
            raise InputError(f"the archive cannot be unpacked ({error}). Unpack it yourself.") from None
        yield inner


@contextmanager
def plainly_named(path: Path) -> Iterator[Path]:
    """The absolute path or, if GDAL would misread it, a temporary link to the file and to its sidecars."""
    path = path.absolute()
    if not _ADDRESS_MARKS.search(str(path)):
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="femsir-") as folder:
        for file in sidecars(path):
            link = Path(folder, _plain(file.name))
            try:
                link.symlink_to(file)
            except OSError:  # Windows lets few users make links
                shutil.copyfile(file, link)
        yield Path(folder, _plain(path.name))


def sidecars(path: Path) -> list[Path]:
    """The files beside this one whose names differ from it only in their suffixes, and the file itself."""
    return sorted(file for file in path.parent.iterdir() if _goes_with(file.name, path.stem) and file.is_file())


def _goes_with(name: str, stem: str) -> bool:
    return name.casefold().startswith(stem.casefold() + ".") or name == stem


def _plain(name: str) -> str:
    return re.sub(r'[!#?;:*"<>|\\]', "_", name)


def _gunzipped(path: Path, folder: Path) -> Path:
    inner = folder / _plain(path.stem)
    with gzip.open(path) as source, inner.open("wb") as copy:
        while block := source.read(2**22):
            copy.write(block)
            _check_size(copy.tell())
    return inner


def _unzipped(path: Path, folder: Path, suffixes: Collection[str], layer: str | None) -> Path:
    with zipfile.ZipFile(path) as archive:
        # Windows' tools may write backslashes, and macOS adds hidden twins of every file.
        members = {PurePosixPath(info.filename.replace("\\", "/")): info for info in archive.infolist()}
        members = {name: info for name, info in members.items() if not (info.is_dir() or name.name.startswith("."))}
        chosen = _chosen(list(members), suffixes, layer)
        wanted = [name for name in members if name.parent == chosen.parent and _goes_with(name.name, chosen.stem)]
        _check_size(sum(members[name].file_size for name in wanted))
        for name in wanted:
            with archive.open(members[name]) as source, (folder / _plain(name.name)).open("wb") as copy:
                shutil.copyfileobj(source, copy)
    return folder / _plain(chosen.name)


def _chosen(members: list[PurePosixPath], suffixes: Collection[str], layer: str | None) -> PurePosixPath:
    """The member to read. Earlier suffixes come first, so that a metadata.json does not rival a Shapefile."""
    by_suffix = ([name for name in members if name.suffix.lower() == suffix] for suffix in suffixes)
    candidates = next(filter(None, by_suffix), None)
    if candidates is None:
        raise InputError(f"the archive has no file that ends in {', '.join(suffixes)}.")
    if len(candidates) == 1:
        return candidates[0]
    by_layer = {name.stem: name for name in candidates}
    if len(by_layer) < len(candidates):
        by_layer = {str(name.with_suffix("")): name for name in candidates}
    if layer is None:
        how = "Choose one, with the key layer" if ".shp" in suffixes else "Unpack it, and name one"
        raise InputError(f"the archive holds {', '.join(by_layer)}. {how}.")
    with located("layer"):
        return by_layer[choice("layer", layer, by_layer)]


def _check_size(size: int) -> None:
    if size > _MOST_BYTES:
        raise InputError(f"the archive holds more than {_MOST_BYTES / 1e9:g} GB. Unpack it yourself.")
