"""Text files as people save them."""

import codecs
from pathlib import Path

from cpt_sgl.errors import CptError

MAX_FILE_BYTES = 100 * 2**20
# UTF-32's mark begins with UTF-16's, so it comes first.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            too_large = path.stat().st_size > MAX_FILE_BYTES
            data = b"" if too_large else file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise CptError(f"cannot read {path}: {error.strerror}") from None
    if too_large or len(data) > MAX_FILE_BYTES:
        raise CptError(f"{path} is larger than the limit of {MAX_FILE_BYTES >> 20} MiB")
    return data


def read_text(path: Path, encoding: str | None = None, advice: str = "") -> str:
    """The text with plain newlines. Code pages cannot be told apart, so none is guessed."""
    data = read_bytes(path)
    encoding = next((name for mark, name in MARKS if data.startswith(mark)), encoding)
    encoding = encoding or _unmarked_encoding(data)
    try:
        text = data.decode(encoding)
    except LookupError:
        raise CptError(f"unknown encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        line = _plain_newlines(data[: error.start].decode(encoding, "replace")).count("\n") + 1
        raise CptError(
            f"{path}, line {line}: the byte 0x{data[error.start]:02x} is not {encoding.upper()}. "
            f"Save the file as UTF-8{advice}."
        ) from None
    text = _plain_newlines(text.lstrip("\ufeff"))
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise CptError(f"{path}, line {line}: a NUL byte; this is not a text file")
    return text


def _unmarked_encoding(data: bytes) -> str:
    """In UTF-16, every other byte of Latin text is zero."""
    start = data[:2000]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _plain_newlines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")
