"""A remark in brackets that says a value again, as in `1/3 (about 0.33)`."""

import re

# Unlike an equals sign, these never make a name of what stands before them.
THAT_IS, THAT_IS_ABOUT = r"\thatis", r"\thatisabout"

_TEXT = re.compile(r"\\text\s*\{([^{}]*)\}")
_LEAD = r"(?:\\text\{\s*)?"
_ROUGHLY = r"(?:or )?(?:\\approx|\\sim|about|approx(?:imately|\.)?|roughly|around|nearly)"
_EXACTLY = r"=|or|i\.e\.|that is|which is|equivalently"
_REMARK = re.compile(
    rf"(?P<value>.+?)\((?P<lead>\s*{_LEAD})(?:(?P<roughly>{_ROUGHLY})|{_EXACTLY})(?![A-Za-z]),?"
    r"(?P<again>.+)\)\s*"
)


def as_relation(text: str) -> str:
    """Makes a relation of it. That stands for the value only if it is true."""
    found = _REMARK.fullmatch(_TEXT.sub(_with_brackets_outside, text))
    if found is None:
        return text
    sign = THAT_IS_ABOUT if found["roughly"] else THAT_IS
    return f"{found['value']} {sign} {found['lead']}{found['again']}"


def _with_brackets_outside(text: re.Match[str]) -> str:
    r"""Moves round brackets out of text, since those of `\text{(about } 5 \text{ days)}` cross
    braces."""
    parts = re.split(r"([()])", text[1])
    return "".join(
        part if part.strip() in ("", "(", ")") else rf"\text{{{part}}}" for part in parts
    )
