"""An answer as a tree of tokens: numbers, letters, words, signs and bracketed groups."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

Kind = Literal["number", "letter", "word", "sign", "group"]
# `text` holds words, while `upright` is also used for variables and constants.
Font = Literal["math", "bold", "upright", "text"]

_FONTS: dict[str, Font] = {
    r"\text": "text",
    r"\operatorname": "text",
    r"\mathrm": "upright",
    r"\mathit": "math",
    r"\mathbf": "bold",
}
_TOKEN = re.compile(
    r"(\s*)(?:(\d+(?:\.\d+)?|(?<![\w.])\.\d+)|([^\W\d_]+)"
    r"|(\\(?:begin|end)\{\w+\*?\}|\\[A-Za-z]+|\\.|\S))"
)
# By opening bracket. An interval may close with the other kind.
_CLOSERS = {
    "(": (")", "]"),
    "[": ("]", ")"),
    "{": ("}",),
    r"\{": (r"\}",),
    r"\lfloor": (r"\rfloor",),
    r"\lceil": (r"\rceil",),
    r"\langle": (r"\rangle",),
}
_SHORT_WORDS = re.compile("a[mnst]|b[ey]|i[fnstiv]|vi|[dgnst]o|o[fnr]|u[ps]|[hmw]e")
_PRODUCT = re.compile(r"(?!.*(.).*\1)(?:[a-d]*[xyz]*|[uvw]+|[ijk]+)")
_ARITHMETIC = set("+-*×/^_=<>!") | {r"\le", r"\ge"}
_FUNCTION = re.compile(r"\\(?:(?:arc)?(?:sin|cos|tan|cot|sec|csc)h?|ln|lg|log|exp|sqrt)")


@dataclass(frozen=True)
class Token:
    kind: Kind
    # For a group, its opening bracket.
    text: str
    after_space: bool = False
    font: Font = "math"
    inner: tuple["Token", ...] = ()
    closer: str = ""
    # A word as it was typed, since `text` may have lost its capitals.
    typed: str = ""

    @property
    def is_upright(self) -> bool:
        return self.font in ("upright", "text")

    def is_group(self, opener: str) -> bool:
        """Tells whether it is a group that `opener` opens and its partner closes."""
        return self.kind == "group" and self.text == opener and self.closer == _closers(opener)[0]


Tokens = Sequence[Token]


def tokens_of(text: str, *, spelt_out: bool = False) -> Tokens:
    """Splits an answer into a tree of tokens.

    With `spelt_out`, words that could as well be products of variables are read as such.
    """
    # Each level begins with the bracket that opened it.
    levels: list[list[Token]] = [[]]
    for space, number, letters, sign in _TOKEN.findall(text):
        kind: Kind = "number" if number else "letter" if letters else "sign"
        token = Token(kind, number or letters or sign, bool(space))
        if _closers(sign):
            levels.append([token])
        elif len(levels) > 1 and sign in _closers(levels[-1][0].text):
            opener, *inner = levels.pop()
            if inner and token.after_space and opener.text == "{":
                inner.append(Token("sign", " "))
            levels[-1].append(replace(opener, kind="group", inner=tuple(inner), closer=sign))
        else:
            levels[-1].append(token)
    tokens = _with_words(_in_fonts([token for level in levels for token in level], "math"), True)
    return _spelt_out(tokens) if spelt_out else tokens


def written(tokens: Tokens, space: str = "") -> str:
    """Spells tokens as text, without fonts and with words in lower case.

    `space` stands where the answer had one.
    """
    parts, last = [], Token("sign", "")
    for token in tokens:
        if token.kind == last.kind == "number":
            parts.append(" ")
        elif token.after_space:
            parts.append(space)
        if token.is_group("{") and len(token.inner) == 1 and last.text in ("^", "_"):
            parts.append(f"{{{written(token.inner)}}}")
        elif last.text in ("^", "_") and token.kind != "group":
            parts.append(f"{{{token.text}}}")
        elif token.kind == "group":
            parts.append(token.text + written(token.inner, space) + token.closer)
        elif token.kind == "sign" and token.text[1:].isalpha():
            # The mark keeps `\pi r` apart from a command `\pir`.
            parts.append(token.text + "\0")
        else:
            parts.append(token.text)
        last = token
    return "".join(parts)


def split(tokens: Tokens, marks: Collection[str]) -> tuple[list[Tokens], list[str]]:
    """Returns the stretches between the marks, and the marks that stood there."""
    parts: list[list[Token]] = [[]]
    found = []
    for token in tokens:
        if token.text in marks:
            parts.append([])
            found.append(token.text)
        else:
            parts[-1].append(token)
    return list(parts), found


def walk(tokens: Tokens) -> Iterator[Token]:
    for token in tokens:
        yield token
        yield from walk(token.inner)


def _closers(opener: str) -> tuple[str, ...]:
    if opener.startswith(r"\begin{"):
        return (opener.replace("begin", "end", 1),)
    return _CLOSERS.get(opener, ())


def _in_fonts(tokens: Tokens, font: Font) -> list[Token]:
    """Replaces each font command with a mark on the tokens that it covers."""
    found: list[Token] = []
    space = False
    for token in tokens:
        new = [replace(token, font=font, inner=tuple(_in_fonts(token.inner, font)))]
        if found and found[-1].text in _FONTS and token.is_group("{"):
            command = found.pop()
            new, space = _in_fonts(token.inner, _FONTS[command.text]), command.after_space
            if found and found[-1].text in ("^", "_"):
                new = [replace(token, inner=tuple(new))]
        for each in new:
            if each.text != " ":
                found.append(replace(each, after_space=each.after_space or space))
            space = each.text == " "
    if space:
        found.append(Token("sign", " "))
    return found


def _with_words(tokens: Tokens, may_be_prose: bool) -> tuple[Token, ...]:
    """Makes each run of letters either one word, or a variable for each letter."""
    tokens = [token for token in tokens if token.text != " "]
    found: list[Token] = []
    for index, token in enumerate(tokens):
        before, after = tokens[max(index - 1, 0) : index], tokens[index + 1 : index + 2]
        stands_free = (
            may_be_prose
            and not _is_beside_arithmetic(before, after)
            and all(token.after_space or each.text in (",", ";") for each in before)
            and all(each.after_space or each.kind == "sign" for each in after)
        )
        if token.kind != "letter":
            is_operand = _is_operand(token, before, after)
            found.append(replace(token, inner=_with_words(token.inner, not is_operand)))
        elif _is_word(token, stands_free):
            if len(found) > 1 and found[-1].text in ("-", "'") and found[-2].kind == "word":
                found.pop()
            found.append(replace(token, kind="word", text=_folded(token.text), typed=token.text))
        else:
            found += _letters(token, token.text)
    return tuple(found)


def _is_beside_arithmetic(before: Tokens, after: Tokens) -> bool:
    is_argument = any(_FUNCTION.fullmatch(each.text) for each in before)
    return is_argument or any(each.text in _ARITHMETIC for each in (*before, *after))


def _is_operand(group: Token, before: Tokens, after: Tokens) -> bool:
    """Tells whether a group is part of a formula, as in `cos(at)` or `(at)^2`, and so holds no
    prose."""
    if group.text == "{":
        return bool(before)
    # `x = (yes, no)` holds a list.
    if any(each.text == "," for each in group.inner):
        return False
    is_factor = bool(before) and not group.after_space
    return is_factor or _is_beside_arithmetic(before, after)


def _letters(run: Token, text: str) -> list[Token]:
    first = replace(run, kind="letter", text=text[0], typed="")
    return [first, *(replace(first, text=letter, after_space=False) for letter in text[1:])]


def _spelt_out(tokens: Tokens) -> tuple[Token, ...]:
    """Splits words into their letters.

    An upright word counts only beside arithmetic, as a name such as `MC` in `MC = 2q` does.
    """
    found: list[Token] = []
    for index, token in enumerate(tokens):
        before, after = tokens[max(index - 1, 0) : index], tokens[index + 1 : index + 2]
        if token.kind != "word":
            found.append(replace(token, inner=_spelt_out(token.inner)))
        elif token.font != "text" or _is_beside_arithmetic(before, after):
            found += _letters(token, token.typed)
        else:
            found.append(token)
    return tuple(found)


def _is_word(run: Token, stands_free: bool) -> bool:
    """Tells whether a run of letters is a word.

    A word taken for a product would equal its anagrams, so a run in doubt is a word.
    """
    if not run.text.isascii() or (run.font == "text" and len(run.text) > 1):
        return True
    return _is_pronounceable(run.text) and (stands_free or len(run.text) > 4)


def _is_pronounceable(text: str) -> bool:
    lower = text.lower()
    if _SHORT_WORDS.fullmatch(lower):
        return True
    has_one_case = text.islower() or text.istitle() or text.isupper()
    has_vowel = not text.isascii() or re.search("[aeiouy]", lower) is not None
    return len(text) > 2 and has_one_case and has_vowel and not _PRODUCT.fullmatch(lower)


def _folded(word: str) -> str:
    """Drops the capitals of a plain word: `Friday` is `friday`, but `Co` is not `CO`, nor `MeV`
    `meV`."""
    return word.casefold() if _is_pronounceable(word) or word == "PM" else word
