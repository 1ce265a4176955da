"""The prompts that have placeholders, and how those are checked and filled."""

import re

from cpt_sgl.errors import CptError

# By prompt, the placeholders that it must hold once. Any other prompt is taken as it stands.
REQUIRED = {
    "board": ("notes",),
    "new_part": ("paragraphs",),
    "note": ("text",),
    "reply": ("notes",),
    "transcript": ("notes", "problem", "transcript"),
}
# Two of these are optional, so a misspelt one would go unnoticed.
NOTE_FIELDS = ("text", "kind", "number")
# Each line of a list of notes brings its own line break, so an empty list leaves no empty line.
NOTES_LINE = "{notes}\n"
_PLACEHOLDER = re.compile(r"\{([a-z_]{3,})\}")


def check_placeholders(name: str, text: str, source: str) -> None:
    """Raises CptError, which names `source`, if the prompt's placeholders are not as needed."""
    if name not in REQUIRED:
        return
    found = _PLACEHOLDER.findall(text)
    if name == "note" and (unknown := set(found) - set(NOTE_FIELDS)):
        known = ", ".join(f"{{{field}}}" for field in NOTE_FIELDS)
        raise CptError(f"{source} has the unknown placeholder {{{min(unknown)}}}; use {known}")
    for placeholder in REQUIRED[name]:
        if found.count(placeholder) != 1:
            raise CptError(f"{source} must hold {{{placeholder}}} exactly once")
    if "notes" in found and "{notes}" not in text.split("\n"):
        raise CptError(f"{source} must have {{notes}} on a line of its own")
    if name == "reply" and not all(side.strip() for side in text.split("{notes}")):
        raise CptError(f"{source} needs an opening tag above {{notes}}, and a closing tag below")


def fill(text: str, /, **values: object) -> str:
    """Replaces the placeholders in one pass, so that braces in a value stay text."""
    text = text.replace(NOTES_LINE, "{notes}")
    return _PLACEHOLDER.sub(lambda found: str(values.get(found[1], found[0])), text)
