"""Reads text files however they were saved."""

import codecs
from pathlib import Path

from topology.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, max_mb: float) -> bytes:
    try:
        with path.open("rb") as file:
            size = path.stat().st_size
            if size <= max_mb * 1e6:
                data = file.read(int(max_mb * 1e6) + 1)
                size = len(data)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    if size > max_mb * 1e6:
        raise InputError(f"{path}: the file is larger than the limit of {max_mb:g} MB.")
    return data


def decode(data: bytes, path: Path) -> str:
    """Text with plain newlines, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None:
        start = data[:400]
        if start[1::2].count(0) > len(start) / 4:
            encoding = "utf-16-le"
        elif start[0::2].count(0) > len(start) / 4:
            encoding = "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding is not None:
            raise InputError(f"{path}: the file is damaged, or is not text.") from None
        try:
            text = data.decode("cp1252")
        except UnicodeDecodeError:
            text = data.decode("latin-1")
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path, max_mb: float) -> str:
    text = decode(read_bytes(path, max_mb), path)
    if not text.strip():
        raise InputError(f"{path}: the file is empty.")
    return text
