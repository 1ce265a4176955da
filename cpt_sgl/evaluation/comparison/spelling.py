"""One spelling for an answer that can be typed in many ways. Only looks are lost, no meaning."""

import re
import unicodedata

from cpt_sgl.evaluation.choices import letters_in
from cpt_sgl.evaluation.comparison.remarks import as_relation

GREEK = {
    chr(code): name if case == "SMALL" else name.title()
    for code in (*range(0x391, 0x3A2), *range(0x3A3, 0x3AA), *range(0x3B1, 0x3CA))
    for case in [unicodedata.name(chr(code)).split()[1]]
    for name in [unicodedata.name(chr(code)).split()[-1].lower().replace("lamda", "lambda")]
}
_COMMANDS = {
    **GREEK,
    **{"\u00b5": "mu", "\u2126": "Omega", "×": "times", "·": "cdot", "⋅": "cdot", "÷": "div"},
    **{"∞": "infty", "≤": "le", "≥": "ge", "≠": "ne", "≈": "approx", "∈": "in", "±": "pm"},
    **{"∓": "mp", "\u222a": "cup", "∩": "cap", "∅": "emptyset", "√": "sqrt", "°": "degree"},
    **{"⌊": "lfloor", "⌋": "rfloor", "⌈": "lceil", "⌉": "rceil", "∠": "angle", "…": "dots"},
    **{"\u211d": "mathbb{R}", "\u2124": "mathbb{Z}", "\u2115": "mathbb{N}", "℃": "degree C"},
    **{"½": "frac{1}{2}", "¼": "frac{1}{4}", "¾": "frac{3}{4}"},
}
_CHARACTERS = str.maketrans(
    {chr(code): chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}
    | {"−": "-", "–": "-", "’": "'", "、": ",", "。": "."}
    | {character: f"\\{name} " for character, name in _COMMANDS.items()}
)
_SCRIPTS = {"^": re.compile("[⁰¹²³⁴-⁹⁺⁻ⁿ]+"), "_": re.compile("[₀-₉]+")}
# Commands that mean the same as another, or nothing.
_SYNONYMS = {
    name: meaning
    for meaning, names in {
        "": "left right displaystyle textstyle limits big Big bigg Bigg bigl bigr Bigl Bigr "
        "biggl biggr middle",
        " ": "quad qquad thinspace enspace",
        r"\frac": "dfrac tfrac cfrac",
        r"\binom": "dbinom tbinom",
        r"\le": "leq leqslant",
        r"\ge": "geq geqslant",
        r"\ne": "neq",
        "<": "lt",
        ">": "gt",
        "|": "vert lvert rvert",
        ":": "colon",
        "*": "cdot ast",
        "×": "times",
        "/": "div",
        r"\dots": "ldots cdots",
        r"\emptyset": "varnothing",
        r"\setminus": "backslash",
        r"\to": "rightarrow",
        r"\phi": "varphi",
        r"\epsilon": "varepsilon",
        r"\overline": "bar",
        r"\vec": "overrightarrow",
        r"\text": "textrm textnormal textbf textit textsf texttt mbox emph",
        r"\mathrm": "mathsf mathtt",
        r"\mathit": "boxed underline",
        r"\mathbf": "boldsymbol bm",
        r"\{": "lbrace",
        r"\}": "rbrace",
        r"\text{ or }": "lor vee",
        r"\text{ and }": "land",
        r"\text{ mod }": "bmod mod",
    }.items()
    for name in names.split()
}
_FUNCTION = "(?:arc)?(?:sin|cos|tan|cot|sec|csc)h?|ln|log|exp|sqrt"
_LIBRARY = r"\b(?:np|numpy|math|sp|sympy|scipy)\."
_REWRITES = [
    (re.compile(pattern), replacement)
    for pattern, replacement in (
        # Set off by a space of TeX's own, it is ohms rather than a variable.
        (r"(?:\\[,;: ]|~)\s*\\Omega(?![A-Za-z])", r" \\mathrm{\\Omega}"),
        (r"(?<!\\)(?:\\[,;: ]|~)", " "),
        (r"(?<=\d)(?:,\\!|\{,\})\s*(?=\d{3}(?!\d))", ""),
        (r"(?<=\d)\{,\}(?=\d)", "."),
        (r"(?<!\\)(?:\\[!()\[\]]|\$)", ""),
        (r"\{\s*\\(?:rm|bf)(?![A-Za-z])\s*", r"\\mathrm{"),
        (r"(?<!\.)\.(\}?)\s*$", r"\1"),
        # As a program has it: `np.log(x)` is the natural logarithm, and `5./8` a fraction.
        (rf"{_LIBRARY}log(?=\()", "ln"),
        (rf"{_LIBRARY}log(2|10)", r"log_{\1}"),
        (rf"{_LIBRARY}a(?=sin|cos|tan)", "arc"),
        (rf"{_LIBRARY}(?=[a-z])", ""),
        (r"(?<![\d.])(\d+)\.(?=\s*[*/)]|[+-]|[eE][+-]?\d)", r"\1"),
        (r"\\?%|(?<![A-Za-z])(?:per ?cent|pct)\b", "%"),
        (r"\^\s*(?:\\circ|\{\s*\\circ\s*\})", r"\\degree "),
        (r"\^\s*(?:\\prime|\{\s*\\prime\s*\})", "'"),
        (r"\\pmod\s*\{([^{}]*)\}|\\pmod\s*(\w+)", r"(\\text{ mod }\1\2)"),
        (r"(?<![\\A-Za-z])pi(?![A-Za-z])", r"\\pi "),
        (r"(?<![\\A-Za-z])(?:inf|[Ii]nfinity)(?![A-Za-z])", r"\\infty "),
        (
            rf"\\(?:text|mathrm|operatorname)\s*\{{\s*({_FUNCTION}|gcd|lcm|max|min)\s*\}}(?=.)",
            r"\\\1 ",
        ),
        (
            rf"(?<![\\A-Za-z])({_FUNCTION}|(?:gcd|lcm|max|min)(?=\())(?=\s*[\d(^_{{\\]| \w\b)",
            r"\\\1 ",
        ),
        (r"\\(frac|binom)\s*(\d)", r"\\\1{\2}"),
        (r"\\log_(\d)(?=\d+(?!\s*[\w({\\]))", r"\\log_{\1}"),
        (r"\*\*(?<=[\w)]\*\*)(?=[\w(-])", "^"),
        (r"\\\\\[[\d.]+(?:pt|mm|em|ex)\]", r"\\\\"),
        (r"(?<![\\A-Za-z])m\s*(?=\\angle)", ""),
        (r"\\equiv(?!.*mod)", "="),
        ("<=", r"\\le "),
        (">=", r"\\ge "),
        (r"\+/-", r"\\pm "),
        (r"\\AA(?![A-Za-z])|\\mathring\s*\{A\}|\u212b", r" \\mathrm{Å}"),
    )
]
_EXPONENT = re.compile(r"(?<![\w.\\^])(\d+(?:\.\d*)?)[eE]([+-]?\d+)(?![\w.])")
_FONT = r"(?:\\(?:text|mathrm|mathbf) ?\{ ?)?"
# Without a space or a font, `(A)x` is a product, and so is `(A) * x`.
_OPTION = re.compile(
    rf"(?P<label>{_FONT}\(?{_FONT}(?P<letter>[A-J])\}}?\)(?: ?\}}| (?!\}})|(?<=\}}\)))) ?"
    r"(?P<text>[^ ^_+*×/=<>!].*)"
)
_THOUSANDS = re.compile(
    r"(?<![\d.,^_])(?<!\d )[1-9]\d{0,2}(?:(?:,\d{3})+(?!,?\d)|(?: \d{3})+(?! ?\d))"
)


def spelt_plainly(text: str) -> str:
    for mark, script in _SCRIPTS.items():
        for found in sorted(set(script.findall(text)), key=len, reverse=True):
            text = text.replace(found, f"{mark}{{{unicodedata.normalize('NFKC', found)}}}")
    text = re.sub(r"(?<=\d)\\,(?=\d{3}(?!\d))", "", text.translate(_CHARACTERS))
    text = re.sub(r"\\(?:left|right)\.", "", text)
    text = re.sub(r"\\\\|\\([A-Za-z]+)", lambda found: _SYNONYMS.get(found[1], found[0]), text)
    for pattern, replacement in _REWRITES:
        text = pattern.sub(replacement, text)
    return as_relation(" ".join(text.split()))


def forms(text: str) -> list[str]:
    """Returns the spellings that the text may stand for, the likeliest first."""
    joined = _THOUSANDS.sub(_one_number, text)
    # `100,200` may be a number or a list; `1,000` can only be a number.
    may_be_list = joined != text and re.search(r"\d,\d", text) and ",0" not in text
    # The e of `2e8` stands for a power of ten, and that of `2e-1` may be Euler's number.
    may_be_euler = re.search(r"(?<![\d.])(?!1e)\d+e[+-]\d", text)
    likeliest = _EXPONENT.sub(r"{\1*10^{\2}}", joined)
    found = [likeliest, *_option_forms(likeliest)]
    if may_be_list or may_be_euler:
        found.append(text)
    return found


def _option_forms(text: str) -> list[str]:
    """Returns the letter and the text of an option such as `(D) 40`. Either may be the gold."""
    found = _OPTION.fullmatch(text)
    if found is None or letters_in(text) != found["letter"]:
        return []
    # In `\text{(D) forty}`, the text keeps the font whose brace it closes.
    is_in_a_font = found["label"].count("{") > found["label"].count("}")
    return [found["letter"], rf"\text{{{found['text']}" if is_in_a_font else found["text"]]


def _one_number(found: re.Match[str]) -> str:
    """Drops the separators of thousands, unless the number stands in brackets, where they part a
    list."""
    before = found.string[: found.start()]
    depth = len(re.findall(r"[(\[]|\\\{|\\langle", before)) - len(re.findall(r"[)\]]|\\\}", before))
    return found[0] if depth > 0 else re.sub("[, ]", "", found[0])
