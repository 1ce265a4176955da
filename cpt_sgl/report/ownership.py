"""A report replaces all files of the one before it, and no other file."""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cpt_sgl.errors import CptError
from cpt_sgl.report.tidy import TIDY_FILES

PAGE = "index.html"
# The page names the files of each section in its heading, and so lists what the report owns.
TITLE = b"<title>CPT report</title>"
SECTION_FILES = re.compile(rb'<span class="files">([^\s/<]+)((?: \.(?:csv|tex|png|pdf))+)</span>')


@contextmanager
def replacing_the_report(folder: Path) -> Iterator[Path]:
    """Yields an empty folder to write in. Its files then take the earlier report's place."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".report-", dir=folder) as scratch:
        yield Path(scratch)
        earlier, names = _files_of(folder / PAGE), {file.name for file in Path(scratch).iterdir()}
        if taken := sorted(name for name in names - earlier if (folder / name).exists()):
            raise CptError(
                f"{folder} holds {', '.join(taken)}, which no report wrote there: move that, or "
                "choose another folder with `cpt report -o`"
            )
        for name in earlier - {PAGE}:
            (folder / name).unlink(missing_ok=True)
        # The page goes first, so that after a crash it lists all that is there.
        for name in (PAGE, *names - {PAGE}):
            Path(scratch, name).replace(folder / name)


def _files_of(page: Path) -> set[str]:
    html = page.read_bytes() if page.is_file() else b""
    if TITLE not in html:
        return set()
    found = SECTION_FILES.findall(html)
    return {
        PAGE,
        *TIDY_FILES,
        *((stem + end).decode() for stem, ends in found for end in ends.split()),
    }
