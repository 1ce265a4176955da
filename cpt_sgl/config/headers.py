"""Config files whose `# @package` line Hydra would overlook, which misplaces all their keys."""

import re
from collections.abc import Iterable, Sequence
from itertools import product
from pathlib import Path

from cpt_sgl.errors import CptError

_PACKAGE = re.compile(r"\s*#\s*@package\s+(\S+)")
_HEADER_LINE = re.compile(r"\s*(?:#\s*@.*)?")
_PREAMBLE_LINE = re.compile(r"\s*(?:#.*|---\s*|%.*)?")
BYTE_ORDER_MARK = "\ufeff"


def hidden_headers(folders: Sequence[Path], groups: Iterable[str]) -> dict[str, CptError]:
    """Finds such files in these config groups. Returns an error for each, by its name."""
    errors = {}
    for folder, group in product(folders, dict.fromkeys(groups)):
        for path in filter(Path.is_file, (folder / group).glob("*.yaml")):
            if cause := _hidden_by(path.read_text(encoding="utf-8", errors="replace"), group):
                name = str(Path(group, path.stem))
                errors[name] = CptError(
                    f"{path}: Hydra overlooks its `# @package`, because {cause}"
                )
    return errors


def _hidden_by(text: str, group: str) -> str | None:
    """Returns why Hydra overlooks the text's `# @package` line, or None if it does not.

    Hydra reads a file's header only up to the first line that is no `# @key value`.
    """
    lines = text.removeprefix(BYTE_ORDER_MARK).splitlines()
    for number, line in enumerate(lines):
        if package := _PACKAGE.match(line):
            if package[1] in ("_group_", group.replace("/", ".")):
                return None  # Its keys go there anyway.
            if text.startswith(BYTE_ORDER_MARK):
                return 'the file begins with a byte-order mark. Save it as "UTF-8 without BOM".'
            if above := [each for each in lines[:number] if not _HEADER_LINE.fullmatch(each)]:
                return f"{above[0].strip()[:40]!r} stands above it. Make it the first line."
            return None
        if not _PREAMBLE_LINE.fullmatch(line):
            return None
    return None
