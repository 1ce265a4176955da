"""Prompt texts. A file of the same name in `prompts_dir` replaces one, and so do the texts
in a checkout of the repository of CPT's authors.
"""

from pathlib import Path
from typing import NamedTuple

from cpt_sgl.errors import CptError
from cpt_sgl.prompts.checkout import PROGRAM, is_checkout, read_checkout
from cpt_sgl.prompts.placeholders import NOTES_LINE, REQUIRED, check_placeholders
from cpt_sgl.settings import Settings
from cpt_sgl.text.files import path_of, read_text

BUILT_IN = Path(__file__).parent
MAY_BE_EMPTY = ("answer_text", "fork", "no_notes", "not_the_board")


class ReplyTags(NamedTuple):
    """What stands above and below the notes that the model writes."""

    open: str
    close: str


class Prompts:
    def __init__(self, folder: str | None = None, prompt_set: str = "default") -> None:
        files = [*BUILT_IN.glob("*.txt"), *BUILT_IN.glob(f"{prompt_set}/*.txt")]
        texts = {file.stem: _read(file) for file in files}
        path = None if folder is None else path_of(folder)
        self.checkout = path if path is not None and is_checkout(path) else None
        if self.checkout is not None:
            texts |= read_checkout(self.checkout)
        elif path is not None:
            texts |= _replacements(path, sorted(texts))
        self.texts = dict(sorted(texts.items()))

    @staticmethod
    def of(settings: Settings) -> "Prompts":
        return Prompts(settings.prompts_dir, settings.prompt_set)

    def __getitem__(self, name: str) -> str:
        return self.texts[name]

    def choices(self, name: str) -> list[str]:
        """Returns the lines of a prompt that holds one alternative on each."""
        return [line.strip() for line in self[name].splitlines() if line.strip()]

    @property
    def reply_tags(self) -> ReplyTags:
        above, below = self["reply"].split(NOTES_LINE)
        return ReplyTags(above.strip(), below.strip())


def _read(file: Path) -> str:
    text = read_text(file).strip()
    if file.stem in REQUIRED:
        # An editor may leave blanks at the end of a line, where nobody sees them.
        text = "\n".join(line.rstrip() for line in text.split("\n"))
    if not text and file.stem not in MAY_BE_EMPTY:
        raise CptError(f"the prompt {file} is empty")
    check_placeholders(file.stem, text, f"the prompt {file}")
    return text


def _replacements(folder: Path, known: list[str]) -> dict[str, str]:
    if not folder.is_dir():
        raise CptError(f"prompts_dir: there is no folder {folder}")
    files = {file.stem: file for file in folder.glob("*.txt") if not file.name.startswith(".")}
    if not files or set(files) - set(known):
        found = ", ".join(f"{name}.txt" for name in sorted(set(files) - set(known)))
        raise CptError(
            f"prompts_dir {folder} holds {found or 'no .txt file'}; the prompts are "
            + ", ".join(f"{name}.txt" for name in known)
            + f". A checkout of the authors' repository would hold {PROGRAM}."
        )
    texts = {name: _read(file) for name, file in files.items()}
    if "distiller" in texts:
        # Our fork.txt extends our distiller.txt, and might contradict a user's distiller.txt.
        texts.setdefault("fork", "")
    return texts
