"""Text in any encoding and with any line ending, as blocks of whole rows in UTF-8."""

import codecs
import io
import re
from collections.abc import Callable, Iterator

from gaiastate.errors import InputError, notice

FORMATS = "CSV, ECSV, FITS, VOTable, Parquet, HDF5 or JSON"
BLOCK_BYTES = 4 << 20
MAX_ROW_BYTES = 16 << 20  # a row of the DR3 bulk files, a whole star, is under 0.3 MB

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_STRAY_BYTE = re.compile("[\udc80-\udcff]")


def wide_encoding(start: bytes) -> str | None:
    """The wide encoding that the first bytes show, if any."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if len(start) >= 4 and (start[0] == start[2] == 0) != (start[1] == start[3] == 0):
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return None


def decoder_for(encoding: str) -> Callable[[bytes, bool], str]:
    """Decodes a text piece by piece; the second argument marks the last piece."""
    return codecs.getincrementaldecoder(encoding)().decode


def text_blocks(file: str, stream: io.BufferedReader) -> Iterator[bytes]:
    """The text as UTF-8 with plain line ends, in blocks of whole rows."""
    encoding = wide_encoding(stream.peek(4))
    decode = decoder_for(encoding) if encoding else None
    rest, warned, more = b"", False, True
    while more:
        data = stream.read(BLOCK_BYTES)
        more = len(data) == BLOCK_BYTES
        try:
            data = decode(data, not more).encode() if decode else data
        except UnicodeError as error:
            raise InputError(f"{file}: is truncated, or not the {encoding} text that it starts as") from error
        if b"\0" in data:
            raise InputError(f"{file}: is damaged, or not {FORMATS}")
        if b"\r" in data:
            data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        data = rest + data if more else _without_empty_rows((rest + data).rstrip(b"\x1a")) + b"\n"
        end = _last_row_end(data) if more else len(data)
        block, rest = data[:end].removeprefix(codecs.BOM_UTF8), data[end:]
        if len(rest) > MAX_ROW_BYTES:
            raise InputError(f"{file}: has a row longer than {MAX_ROW_BYTES >> 20} MB; is it a table?")
        if not block.isascii():
            try:
                block.decode()
            except UnicodeDecodeError:
                block = _STRAY_BYTE.sub(_as_windows, block.decode(errors="surrogateescape")).encode()
                if not warned:
                    notice(f"{file}: is not UTF-8; it is read as Windows-1252, so check any names in it")
                warned = True
        if block:
            yield block


def _without_empty_rows(data: bytes) -> bytes:
    """Without the last lines, if they hold only delimiters: spreadsheets save rows that were once used."""
    end = data.find(b"\n", len(data.rstrip(b' \t\n,;"')))
    return data if end < 0 or data.count(b'"', end) % 2 else data[:end]


def _as_windows(stray: re.Match[str]) -> str:
    return bytes([ord(stray[0]) - 0xDC00]).decode("cp1252", errors="replace")


def _last_row_end(data: bytes) -> int:
    """The end of the last line that does not stop inside a quoted cell."""
    end = last = data.rfind(b"\n") + 1
    quotes = data.count(b'"', 0, end) if b'"' in data else 0
    for _ in range(100):
        if quotes % 2 == 0 and end:
            return end
        previous = data.rfind(b"\n", 0, max(end - 1, 0)) + 1
        quotes -= data.count(b'"', previous, end)
        end = previous
    return last  # a stray quote, such as an arcsecond sign
