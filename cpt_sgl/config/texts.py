"""Keeps the value of a key that takes text as it was typed.

Hydra would read `2026_03_04` as the number 20260304, and `1.10` as 1.1.
"""

import re
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Annotated, Any, get_args, get_origin

from pydantic import BaseModel

from cpt_sgl.methods.catalogue import METHODS
from cpt_sgl.settings import Settings

# One word, a sweep over words, or a list of them.
_WORDS = re.compile(r"\[?[\w.+,/ -]+\]?")
_WORD = re.compile(r"[^\[\], ][^\[\],]*(?<! )")
_NO_TEXT = re.compile(
    r"[+-]?(?:[\d_.]*\d[\d_.]*(?:e[+-]?[\d_]+)?|inf|nan)|true|false", re.IGNORECASE
)
# These come back as they were typed.
_PLAIN_NUMBER = re.compile(r"0|[1-9]\d*")


def as_typed(overrides: Sequence[str]) -> list[str]:
    """Quotes the values that Hydra would take for a number or a boolean, where a text is wanted."""
    return [_quoted(word) for word in overrides]


def _quoted(override: str) -> str:
    key, equals, value = override.partition("=")
    # A part of a dataset has the keys of a dataset.
    name = re.sub(r"\.parts\.[^.]+", "", key.lstrip("+"))
    if name not in _text_keys() or not _WORDS.fullmatch(value):
        return override

    def quote(word: re.Match[str]) -> str:
        is_changed = _NO_TEXT.fullmatch(word[0]) and not _PLAIN_NUMBER.fullmatch(word[0])
        return f"'{word[0]}'" if is_changed else word[0]

    return key + equals + _WORD.sub(quote, value)


@cache
def _text_keys() -> set[str]:
    of_methods = (key for method in METHODS.values() for key in _keys_of(method, "method."))
    return {*_keys_of(Settings, ""), *of_methods, "server.args.revision"}


def _keys_of(section: type[BaseModel], prefix: str) -> Iterator[str]:
    for name, field in section.model_fields.items():
        kinds = set(_kinds_in(field.annotation)) - {type(None), Ellipsis}
        if kinds == {str}:
            yield prefix + name
        for kind in kinds:
            if isinstance(kind, type) and issubclass(kind, BaseModel) and kind is not section:
                yield from _keys_of(kind, f"{prefix}{name}.")


def _kinds_in(annotation: Any) -> Iterator[Any]:
    """Yields the plain types within a union or a tuple."""
    parts = get_args(annotation)
    if not parts:
        yield annotation
    for part in parts[:1] if get_origin(annotation) is Annotated else parts:
        yield from _kinds_in(part)
