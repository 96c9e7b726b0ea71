"""Bytes to text, for every reader."""

import codecs
import re
import warnings
from pathlib import Path

from estimators.errors import InvalidInput

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Windows-1252 with its five gaps left as they are, so that no byte is lost to `other_readings`.
_WINDOWS = {byte: ord(bytes([byte]).decode("cp1252", "ignore") or chr(byte)) for byte in range(128, 160)}
_CODE_PAGES = ("cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp850", "cp932", "gbk", "cp949", "cp950")


class FileWarning(UserWarning):
    """A file was read, on an assumption that its owner should know of."""


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1) if not path.is_file() or path.stat().st_size <= limit else None
    except (OSError, ValueError) as error:
        raise InvalidInput(f"{path}: cannot read it: {getattr(error, 'strerror', None) or error}") from None
    if data is None or len(data) > limit:
        raise InvalidInput(f"{path}: larger than the limit of {limit // 2**20} MB")
    return data


def decode(data: bytes, path: Path, encoding: str | None = None) -> str:
    """Follows a byte-order mark; else UTF-8, UTF-16 by its zero bytes, or a Windows code page. Lines end in \\n."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    if encoding is None and (head := data[:2000]).count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InvalidInput(f"there is no text encoding {encoding!r}; try cp1252, cp1251 or utf-8") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        if encoding:
            raise InvalidInput(f"{path}:{line}: this is not valid {encoding}; save the file as UTF-8") from None
        text, reading = data.decode("utf-8", "replace"), "the stray bytes were replaced"
        if len(re.findall("[\x80-\ufffc]", text)) <= 2 * text.count("\ufffd"):
            text, reading = data.decode("latin-1").translate(_WINDOWS), "it was read as Windows-1252"
        warnings.warn(f"{path}:{line}: not UTF-8, so {reading}", FileWarning, stacklevel=2)
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise InvalidInput(f"{path}: this is not a text file")
    return re.sub("\r+\n?", "\n", text)


def read_text(path: Path, limit: int, encoding: str | None = None) -> str:
    return decode(read_bytes(path, limit), path, encoding)


def other_readings(text: str) -> list[str]:
    """What text that was read as Windows-1252 would say in the other code pages."""
    data = text.translate({character: byte for byte, character in _WINDOWS.items()}).encode("latin-1", "replace")
    return [] if text.isascii() else [data.decode(page, "replace") for page in _CODE_PAGES]
