"""Shows the formulas in a model's text as MathML, which browsers draw without script or network."""

import html
import re
from collections.abc import Iterator
from functools import lru_cache
from xml.etree.ElementTree import Element

from latex2mathml.converter import convert_to_element
from markupsafe import Markup, escape

_BRACED = r"\{(?:[^{}]|\{(?:[^{}]|\{[^{}]*\})*\})*\}"
FORMULA = re.compile(
    r"\$\$(?P<dollars>[^$]{1,2000})\$\$"
    r"|\\\[(?P<brackets>(?:(?!\\[\[\]]).){1,2000})\\\]"
    r"|\\\((?P<round>(?:(?!\\[()]).){1,500})\\\)"
    r"|(?<!\\)\$(?P<dollar>[^$\n]{1,500})\$(?!\d)"
    rf"|(?P<box>\\boxed{_BRACED})",
    re.DOTALL,
)
# Between two dollar signs, two words in a row are rather prose about money.
PROSE = re.compile(r"(?<![\\\w])[a-z]{3,} [a-z]{2,}")
# These would hide a part of the text or its being struck out, or define macros without bound.
SHOWN_AS_TEXT = re.compile(
    r"(?<!\\)%|\\(?:[a-z]*phantom|[bx]?cancel|sout|def|let|[a-z]*newcommand|newenvironment)\b"
)
TAGS = {
    *("mrow", "mi", "mn", "mo", "mtext", "mspace", "mstyle", "mpadded", "menclose", "mfrac"),
    *("msqrt", "mroot", "msub", "msup", "msubsup", "munder", "mover", "munderover"),
    *("mtable", "mtr", "mtd"),
}
ATTRIBUTES = {"accent", "columnalign", "displaystyle", "fence", "form", "linethickness"}
ATTRIBUTES |= {"mathvariant", "movablelimits", "separator", "stretchy"}
CHARACTER_REFERENCE = re.compile(r"&#x[0-9A-Fa-f]+;")


class TextWithFormulas:
    def __init__(self, text: str) -> None:
        self._text = text
        self._formulas = list(_formulas_in(text))

    def html(self, start: int = 0, end: int | None = None) -> Markup:
        """Returns a part of the text. A formula that lies partly outside stays as it was typed."""
        end, parts = len(self._text) if end is None else end, []
        for formula in self._formulas:
            if start <= formula.start() and formula.end() <= end:
                drawn = _drawn(formula[0], formula[formula.lastindex or 0])
                parts += [escape(self._text[start : formula.start()]), drawn]
                start = formula.end()
        return Markup().join([*parts, escape(self._text[start:end])])


def with_formulas(text: str) -> Markup:
    return TextWithFormulas(text).html()


def _formulas_in(text: str) -> Iterator[re.Match[str]]:
    position = 0
    while found := FORMULA.search(text, position):
        inner = found["dollar"] or ""
        if PROSE.search(inner) and "\\text" not in inner:
            position = found.start() + 1
        else:
            yield found
            position = found.end()


@lru_cache(maxsize=2**14)
def _drawn(typed: str, latex: str) -> Markup:
    if SHOWN_AS_TEXT.search(latex) or "&#" in latex:
        return escape(typed)
    try:
        content = Markup().join(map(_safe, convert_to_element(latex)))
    except Exception:  # The library has a class for each mistake, and raises built-in ones too.
        return escape(typed)
    return Markup('<span title="{}"><math>{}</math></span>').format(typed, content)


def _safe(element: Element) -> Markup:
    """Writes an element with known tags and attributes only. The library does not escape text."""
    if element.tag not in TAGS:
        raise ValueError(element.tag)
    text = CHARACTER_REFERENCE.sub(lambda found: html.unescape(found[0]), element.text or "")
    if element.tag == "mspace":
        # Without its width, or as a line break that browsers ignore, it would join two formulas.
        return Markup('<mspace width="{}"></mspace>').format(_width(element.get("width", "")))
    attributes = Markup().join(
        Markup(' {}="{}"').format(name, value)
        for name, value in element.attrib.items()
        if name in ATTRIBUTES
    )
    children = Markup().join(map(_safe, element))
    return Markup("<{0}{1}>{2}{3}</{0}>").format(element.tag, attributes, text, children)


def _width(given: str) -> str:
    """A negative or huge space could hide a part of the text."""
    if given.startswith(("-", "negative")):
        return "0em"
    return given if re.fullmatch(r"[0-2](?:\.\d+)?em", given) else "1em"
