"""Text files as people save them."""

import io
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path

from cpt_sgl.errors import CptError

DEMO_FILES = Path(__file__).parents[1] / "demo"
MAX_FILE_BYTES = 100 * 2**20
# A NUL, or a byte that the codec has escaped because it could not read it.
_NOT_TEXT = re.compile("[\0\udc80-\udcff]")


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
    if path.is_char_device():
        raise CptError(f"{path} is a device, not a file")
    if size > limit:
        raise CptError(f"{path} is larger than the limit of {limit >> 20:,} MiB")


def read_text(path: Path) -> str:
    return "".join(read_lines(path, MAX_FILE_BYTES))


def read_lines(
    path: Path, limit: int, encoding: str | None = None, advice: str = ""
) -> Iterator[str]:
    """Yields a file's lines with plain newlines.

    Code pages cannot be told apart, so none is guessed: `encoding` names one.
    """
    check_size(path, limit)
    try:
        with path.open("rb") as file:
            # It knows byte-order marks, and UTF-16 and UTF-32 without one. All else is UTF-8 to it.
            detected = json.detect_encoding(file.peek(4))
            if encoding is None or detected != "utf-8":
                encoding = detected
            text = io.TextIOWrapper(file, encoding, errors="surrogateescape")
            number = size = 0
            while line := text.readline(limit + 1):
                number += 1
                size += len(line)
                if size > limit:  # A pipe has no size beforehand.
                    raise CptError(f"{path} is larger than the limit of {limit >> 20:,} MiB")
                if found := _NOT_TEXT.search(line):
                    raise CptError(
                        f"{path}, line {number}: the byte 0x{ord(found[0]) % 256:02x} is not text "
                        f"in {encoding.upper()}. Save the file as UTF-8.{advice}"
                    )
                # Files that were joined have a mark at each one's start.
                yield line.lstrip("\ufeff")
    except OSError as error:
        raise CptError(f"cannot read {path}: {error.strerror}") from None
    except (LookupError, UnicodeError) as error:
        raise CptError(f"cannot read {path} as {encoding}: {error}") from None
