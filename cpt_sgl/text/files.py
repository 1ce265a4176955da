"""Text files as people save them."""

import codecs
import io
import os
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from cpt_sgl.errors import CptError

DEMO_FILES = Path(__file__).parents[1] / "demo"
MAX_FILE_BYTES = 100 * 2**20
BLOCK_BYTES = 2**20
# UTF-32's mark begins with UTF-16's, so it comes first.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cpt_sgl"


def path_of(setting: str) -> Path:
    """Returns the path that a setting names. `demo:NAME` is one of the demo's own files."""
    if setting.startswith("demo:"):
        return DEMO_FILES / setting.removeprefix("demo:")
    return Path(setting).expanduser()


def check_size(path: Path, limit: int) -> None:
    try:
        size = path.stat().st_size
    except OSError as error:
        raise CptError(f"cannot read {path}: {error.strerror}") from None
    if size > limit:
        raise CptError(f"{path} is larger than the limit of {limit >> 20:,} MiB")


def read_text(path: Path) -> str:
    return "".join(read_pieces(path, MAX_FILE_BYTES))


def read_pieces(
    path: Path, limit: int, encoding: str | None = None, advice: str = ""
) -> Iterator[str]:
    """Yields a file's text with plain newlines.

    Code pages cannot be told apart, so none is guessed.
    """
    blocks = _blocks(path, limit)
    start = next(blocks)
    encoding = next((name for mark, name in MARKS if start.startswith(mark)), encoding)
    encoding = encoding or _unmarked_encoding(start)
    try:
        "".encode(encoding)
    except LookupError:
        raise CptError(f"unknown encoding {encoding!r}") from None
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(), translate=True)
    line = 1
    for block in chain([start], blocks):
        try:
            text = decoder.decode(block, final=not block)
        except UnicodeDecodeError as error:
            before = error.object[: error.start].decode(error.encoding, "replace")
            line += len(re.findall(r"\r\n?|\n", before))
            raise CptError(
                f"{path}, line {line}: the byte 0x{error.object[error.start]:02x} is not "
                f"{encoding.upper()}. Save the file as UTF-8.{advice}"
            ) from None
        if "\0" in text:
            line += text.count("\n", 0, text.index("\0"))
            raise CptError(f"{path}, line {line}: a NUL byte; this is not a text file")
        line += text.count("\n")
        yield text.lstrip("\ufeff") if block is start else text


def _blocks(path: Path, limit: int) -> Iterator[bytes]:
    """Yields a file's bytes in blocks, the last one empty.

    A pipe or a device has no size beforehand.
    """
    check_size(path, limit)
    try:
        with path.open("rb") as file:
            for _ in range(limit // BLOCK_BYTES + 2):
                yield (block := file.read(BLOCK_BYTES))
                if not block:
                    return
    except OSError as error:
        raise CptError(f"cannot read {path}: {error.strerror}") from None
    raise CptError(f"{path} is larger than the limit of {limit >> 20:,} MiB")


def _unmarked_encoding(data: bytes) -> str:
    """Detects UTF-16 without a byte-order mark: in Latin text, every other byte is zero."""
    start = data[:2000]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
