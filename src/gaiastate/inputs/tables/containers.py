"""From compressed files, zips and tars to the plain byte streams inside them, within limits on size."""

import bz2
import gzip
import io
import lzma
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any

from gaiastate.errors import InputError
from gaiastate.inputs.tables.folders import MAX_NOTE_BYTES, tables_among

MAX_UNPACK_RATIO = 200  # the archive's own files unpack to 3 to 15 times their size
FREE_UNPACKED_BYTES = 64 << 20  # the ratio is enforced only beyond this
MAX_MEMBERS = 200_000
MAX_NESTING = 3

_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn the failures of the disk and of decompression into a message that names the file."""
    try:
        yield
    except EOFError as error:
        raise InputError(f"{name}: is truncated; download or copy it again") from error
    except (zipfile.BadZipFile, tarfile.TarError, gzip.BadGzipFile, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{name}: is truncated or damaged ({error})") from error
    except OSError as error:
        raise InputError(f"{name}: cannot read it: {error.strerror or error}") from error


class _Allowance:
    """Bounds the bytes unpacked from one file, over all its members and layers."""

    def __init__(self, name: str, packed: IO[bytes], size: int) -> None:
        self._name, self._packed, self._size = name, packed, size
        self._reached = self._unpacked = 0

    def announce(self, size: int) -> None:
        """Check the size that an archive declares."""
        check_unpacked(self._name, self._unpacked + size, self._size)

    def spend(self, size: int) -> None:
        """Count bytes against the part of the file read so far, so that a huge one is stopped early."""
        self._unpacked += size
        self._reached = max(self._reached, self._packed.tell() if self._packed.seekable() else self._size)
        check_unpacked(self._name, self._unpacked, self._reached)


def check_unpacked(name: str, unpacked: int, packed: int) -> None:
    """Refuse a file of `packed` bytes that would give too many `unpacked` ones."""
    if unpacked > FREE_UNPACKED_BYTES + MAX_UNPACK_RATIO * packed:
        raise InputError(
            f"{name}: unpacks to over {MAX_UNPACK_RATIO} times its size, which no real table does; "
            "if you trust it, unpack it first"
        )


class _Metered(io.RawIOBase):
    def __init__(self, stream: IO[bytes], allowance: _Allowance) -> None:
        self._stream, self._allowance = stream, allowance

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._stream.read(len(buffer))
        self._allowance.spend(len(data))
        buffer[: len(data)] = data
        return len(data)


def unpack(name: str, stream: io.BufferedReader, size: int) -> Iterator[tuple[str, io.BufferedReader]]:
    """Yield (name, stream) for the file itself, or for each table in it if it is compressed or an archive."""
    return _unpack(name, stream, _Allowance(name, stream, size), 0)


def _unpack(
    name: str, stream: io.BufferedReader, allowance: _Allowance, depth: int
) -> Iterator[tuple[str, io.BufferedReader]]:
    if depth > MAX_NESTING:
        raise InputError(f"{name}: archives are nested over {MAX_NESTING} deep; unpack it first")
    magic = stream.peek(8)
    for prefix, decompress in _DECOMPRESSORS.items():
        if magic.startswith(prefix):
            with decompress(stream) as inner:
                yield from _unpack(name, _metered(inner, allowance), allowance, depth + 1)
            return
    if stream.peek(512)[257:263] in (b"ustar\0", b"ustar "):
        yield from _untar(name, stream, allowance, depth)
        return
    if not magic.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        yield name, stream
        return
    with seekable(stream) as file, zipfile.ZipFile(file) as archive:
        for member in _members(name, archive, allowance):
            with _open(name, archive, member) as opened:
                inside = f"{name}/{member.filename}"
                yield from _unpack(inside, _metered(opened, allowance), allowance, depth + 1)


def _untar(
    name: str, stream: io.BufferedReader, allowance: _Allowance, depth: int
) -> Iterator[tuple[str, io.BufferedReader]]:
    with seekable(stream) as file, tarfile.open(fileobj=file, mode="r:") as archive:
        files = {member.name: member for member in archive if member.isfile()}

        def opened(inside: str) -> Any:
            return archive.extractfile(files[inside])

        for inside in tables_among(name, files, lambda inside: opened(inside).read(MAX_NOTE_BYTES)):
            yield from _unpack(f"{name}/{inside}", _metered(opened(inside), allowance), allowance, depth + 1)


def _open(name: str, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> IO[bytes]:
    try:
        return archive.open(member)
    except (RuntimeError, NotImplementedError) as error:
        raise InputError(f"{name}: is encrypted or packed unusually; unpack it first") from error


def _metered(stream: IO[bytes], allowance: _Allowance) -> io.BufferedReader:
    return io.BufferedReader(_Metered(stream, allowance), 1 << 16)


def _members(name: str, archive: zipfile.ZipFile, allowance: _Allowance) -> list[zipfile.ZipInfo]:
    if {"[Content_Types].xml", "META-INF/manifest.xml"} & set(archive.namelist()):
        raise InputError(f"{name}: is a spreadsheet or document; save it as CSV, with ids as text")
    files = [member for member in archive.infolist() if not member.is_dir()]

    def read(inside: str) -> bytes:
        with _open(name, archive, archive.getinfo(inside)) as file:
            return file.read(MAX_NOTE_BYTES)

    tables = set(tables_among(name, (member.filename for member in files), read))
    members = [member for member in files if member.filename in tables]
    if len(members) > MAX_MEMBERS:
        raise InputError(f"{name}: holds over {MAX_MEMBERS:,} files; unpack it first")
    allowance.announce(sum(member.file_size for member in members))
    return members


@contextmanager
def seekable(stream: io.BufferedReader) -> Iterator[IO[bytes]]:
    """The stream, or a temporary copy on disk if it cannot seek."""
    if stream.seekable():
        yield stream
        return
    with tempfile.TemporaryFile() as copy:
        shutil.copyfileobj(stream, copy, 1 << 20)
        copy.seek(0)
        with open(copy.fileno(), "rb", closefd=False) as reader:
            yield reader
