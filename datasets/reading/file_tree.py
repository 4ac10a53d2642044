"""One read-only view of folders, zip files and tar files. Archives are read in place, never unpacked."""

import contextlib
import lzma
import os
import re
import sys
import tarfile
import unicodedata
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import IO

from ...utils.errors import UserError, reraise_lack

_TAR_ENDINGS = (".tar", ".tar.gz", ".tgz", ".tar.xz", ".txz", ".tar.bz2", ".tbz2")
ARCHIVE_ENDINGS = (".zip", *_TAR_ENDINGS)
_SYSTEM_NAMES = {"__macosx", "thumbs.db", "desktop.ini", "$recycle.bin", "system volume information"}
_SYSTEM_NAMES |= {"@eadir", "lost+found", "__pycache__", "icon\r"}
_READ_ERRORS = (OSError, EOFError, tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)


def _is_hidden(name: str) -> bool:
    return name.startswith((".", "~$")) or name.lower() in _SYSTEM_NAMES


def clean_name(name: str) -> str:
    """macOS decomposes accents, and a name on Linux need not be valid UTF-8."""
    return unicodedata.normalize("NFC", name.encode(errors="backslashreplace").decode())


@dataclass(frozen=True, slots=True)
class File:
    name: str
    path: str
    """On disk, or the archive's path followed by the member's."""
    opener: Callable[[], IO[bytes] | None]
    offset: int = 0
    """Reading in this order never rewinds a compressed archive."""
    member_size: int | None = None

    def size(self) -> int:
        if self.member_size is not None:
            return self.member_size
        with self.open() as stream:
            return stream.seek(0, os.SEEK_END)

    @property
    def ending(self) -> str:
        return "." + self.name.rpartition(".")[2].lower() if "." in self.name else ""

    @contextlib.contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        try:
            try:
                stream = self.opener()
            except (KeyError, RuntimeError, RecursionError) as error:  # a link to nowhere, or a password
                raise OSError(error) from error
            if stream is None:
                raise OSError("it is not a regular file")
            with stream:
                yield stream
        except _READ_ERRORS as error:
            reraise_lack(error)
            raise UserError(f"cannot read {self.path}: {error}") from error

    def read(self) -> bytes:
        with self.open() as stream:
            return stream.read()

    def head(self, n_bytes: int) -> bytes:
        with self.open() as stream:
            return stream.read(n_bytes)


def disk_file(path: Path) -> File:
    return File(clean_name(path.name), str(path), partial(_open_binary, str(path)))


class Folder:
    """Hidden and system entries are left out. Look-ups ignore letter case."""

    def __init__(self, name: str, path: str) -> None:
        self.name, self.path = name, path

    @cached_property
    def _entries(self) -> tuple[dict[str, File], dict[str, "Folder"]]:
        return {}, {}

    @property
    def files(self) -> list[File]:
        return [file for _, file in sorted(self._entries[0].items())]

    @property
    def folders(self) -> list["Folder"]:
        return [folder for _, folder in sorted(self._entries[1].items())]

    def file(self, *names: str) -> File | None:
        """The first of `names` that exists."""
        files = {name.lower(): file for name, file in self._entries[0].items()}
        return next((files[name] for name in names if name in files), None)

    def folder(self, *names: str) -> "Folder | None":
        folders = {name.lower(): folder for name, folder in self._entries[1].items()}
        return next((folders[name] for name in names if name in folders), None)

    def walk(self) -> Iterator[File]:
        yield from self.files
        for folder in self.folders:
            yield from folder.walk()

    def descendants(self, depth: int) -> Iterator["Folder"]:
        """This folder and those up to `depth` levels below it, the nearest first."""
        level = [self]
        for _ in range(depth):
            yield from level
            level = [child for folder in level for child in folder.folders]
        yield from level


class DiskFolder(Folder):
    def __init__(self, path: Path, excluded: Collection[Path] = ()) -> None:
        super().__init__(clean_name(path.name), str(path))
        self._excluded = excluded

    @cached_property
    def _entries(self) -> tuple[dict[str, File], dict[str, Folder]]:
        files: dict[str, File] = {}
        folders: dict[str, Folder] = {}
        try:
            entries = [entry for entry in os.scandir(self.path) if not _is_hidden(entry.name)]
        except OSError as error:
            raise UserError(f"cannot list {self.path}: {error.strerror}") from error
        # Excluding each ancestor ends loops of links.
        excluded = {*self._excluded, Path(self.path).resolve()}
        for entry in entries:
            _require_fitting_locale(entry)
            if not entry.is_dir():
                files[entry.name] = File(
                    clean_name(entry.name), entry.path, partial(_open_binary, entry.path)
                )
            elif Path(entry.path).resolve() not in excluded:
                folders[entry.name] = DiskFolder(Path(entry.path), excluded)
        return files, folders


def _require_fitting_locale(entry: os.DirEntry[str]) -> None:
    """A name that is read in the wrong encoding would match no row of a table."""
    if entry.name.isascii() or sys.getfilesystemencoding() == "utf-8":
        return
    with contextlib.suppress(UnicodeDecodeError):
        raise UserError(
            f"the name of {os.fsencode(entry.path).decode()} is in UTF-8, and this locale reads names as"
            f" {sys.getfilesystemencoding()}. Set the environment variable PYTHONUTF8=1."
        )


def _open_binary(path: str) -> IO[bytes]:
    return Path(path).open("rb")


def _zip_name(member: zipfile.ZipInfo) -> str:
    """Many tools write UTF-8 names without setting the flag that says so."""
    if not member.flag_bits & 0x800:
        with contextlib.suppress(UnicodeError):
            return member.filename.encode("cp437").decode()
    return member.filename


@contextlib.contextmanager
def open_archive(path: Path) -> Iterator[Folder]:
    with contextlib.ExitStack() as stack:
        root = Folder(path.name, str(path))
        try:
            if not path.name.lower().endswith(_TAR_ENDINGS):
                zipped = stack.enter_context(zipfile.ZipFile(path))
                for info in zipped.infolist():
                    opener = partial(zipped.open, info)
                    _insert(root, _zip_name(info), info.is_dir(), opener, info.header_offset, info.file_size)
            else:
                tar = stack.enter_context(tarfile.open(path))
                for member in tar:
                    _insert(
                        root,
                        member.name,
                        member.isdir(),
                        partial(tar.extractfile, member),
                        member.offset,
                        member.size,
                    )
                _require_tar_end(tar)
        except _READ_ERRORS as error:
            cause = str(error).splitlines()[0].rstrip(":")
            raise UserError(f"the archive {path} is damaged or cut off ({cause}). Copy it again.") from error
        yield root


def _require_tar_end(tar: tarfile.TarFile) -> None:
    """tarfile takes a file that is cut off between two members for a whole one."""
    tar.fileobj.seek(tar.offset)
    if tar.fileobj.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
        raise EOFError("no end marker")


def _insert(
    root: Folder, name: str, is_folder: bool, opener: Callable[[], IO[bytes] | None], offset: int, size: int
) -> None:
    parts = [clean_name(part) for part in re.split(r"[/\\]", name) if part not in ("", ".")]
    if ".." in parts:
        raise UserError(f"the archive {root.path} has the entry {name}, which points outside it. Repack it.")
    if not parts or any(map(_is_hidden, parts)):
        return
    is_folder = is_folder or name.endswith("\\")
    folder = root
    for part in parts if is_folder else parts[:-1]:
        children = folder._entries[1]
        folder = children.get(part) or children.setdefault(part, Folder(part, f"{folder.path}/{part}"))
    if not is_folder:
        folder._entries[0][parts[-1]] = File(parts[-1], f"{folder.path}/{parts[-1]}", opener, offset, size)
