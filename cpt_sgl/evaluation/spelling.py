"""One spelling for an answer that can be typed in many ways, before it is parsed."""

import re

_CHARACTERS = str.maketrans(
    {chr(code): chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}
    | {"−": "-", "–": "-", "×": r"\times ", "·": r"\cdot ", "π": r"\pi ", "∞": r"\infty "}
    | {"≤": r"\le ", "≥": r"\ge ", "∈": r"\in ", "²": "^{2}", "³": "^{3}", "°": r"^\circ "}
)
_REWRITES = [
    (re.compile(pattern), replacement)
    for pattern, replacement in (
        (r"\\?\$|\\[()\[\]](?<!\\\\.)|\\(?:left|right|displaystyle)(?![A-Za-z])", ""),
        (r"\\(?:mathbf|boldsymbol|bm|textbf|mathit|textit)\s*\{([^{}]*)\}", r"\1"),
        (r"^\s*\\(?:text|mathrm|textrm|mbox|operatorname)\s*\{([^{}]*)\}\s*\.?\s*$", r"\1"),
        (r"(?<!\.)\.\s*$", ""),
        (r"(?<=\d)(?:,\\!|\{,\}|\\,)\s*(?=\d{3}(?!\d))", ""),
        (r"(?<!\\)\\[,;! ]|~", " "),
        (r"\s*(?:\\text\s*\{\s*(?:\\?%|percent)\s*\}|\\?%|\bpercent\b)", "%"),
        (r"(?<![\\A-Za-z])pi(?![A-Za-z])", r"\\pi "),
        (r"(?:(?<![\\A-Za-z])sqrt|√)\s*(?:\(([^()]*)\)|(\d+))", r"\\sqrt{\1\2}"),
        (r"(?<![\\A-Za-z])(?:inf|infinity)(?![A-Za-z])", r"\\infty "),
        (r"^\s*[A-Za-z]\s*\\in(?![A-Za-z])", ""),
        (r"([_^])\{(\w)\}(?!\d)", r"\1\2"),
        (r"^\s*(-?)0+(?=\d+\s*$)", r"\1"),
    )
]
_EXPONENT = re.compile(r"(?<![\w.\\^])(\d+(?:\.\d*)?)[eE]([+-]?\d+)(?![\w.])")
_GROUPED = re.compile(r"-?[1-9]\d{0,2}(?:[, ]\d{3})+(?:\.\d+)?")
_EITHER_SIGN = re.compile(r"\\(?:pm|mp)(?![A-Za-z])|±")
_IN_A_BASE = re.compile(r"\(?(\d[\dA-Fa-f.]*)\)?_\{?\(?(\d+)\)?\}?")
_WORDS = re.compile(r"[^\W\d_]{2,}(?:[ '-]+[^\W\d_]+)*")
# Letters that are rather a product than a word.
_PRODUCT = re.compile(r"[abc]{2}|[xyz]{2,3}|[b-df-hj-np-tv-z]{2}")


def spelt_plainly(text: str) -> str:
    text = text.translate(_CHARACTERS)
    for pattern, replacement in _REWRITES:
        text = pattern.sub(replacement, text)
    return " ".join(text.split())


def without_spaces(text: str) -> str:
    """But for those between digits, as in the mixed number `2 1/2`."""
    return re.sub(r"(?<!\d) | (?!\d)", "", text)


def as_words(text: str) -> str | None:
    is_words = _WORDS.fullmatch(text) and not _PRODUCT.fullmatch(text)
    return re.sub(r"[ '-]", "", text).casefold() if is_words else None


def digits_and_base(text: str) -> tuple[str, str | None]:
    found = _IN_A_BASE.fullmatch(text)
    return (found[1].upper(), found[2]) if found else (text, None)


def forms(text: str) -> list[str]:
    """What the text may mean, for the parser. The likeliest comes first."""
    if _GROUPED.fullmatch(text):
        # `100,200` may be a number or a list; `1,000` can only be a number.
        may_be_list = "," in text and ",0" not in text
        return [re.sub("[, ]", "", text), *[text.replace(",", ", ")] * may_be_list]
    if _EITHER_SIGN.search(text):
        # math-verify reads a ± only outside fractions and roots.
        return [", ".join(_with_signs(text, *signs) for signs in ("+-", "-+")), text]
    # math-verify takes the e of `2e8` for Euler's number, which in `2e-1` it may be.
    may_be_euler = re.search(r"\de[+-]\d", text)
    return [_EXPONENT.sub(r"\1\\times 10^{\2}", text), *[text] * bool(may_be_euler)]


def _with_signs(text: str, upper: str, lower: str) -> str:
    return _EITHER_SIGN.sub(lambda sign: lower if sign[0] == r"\mp" else upper, text)
