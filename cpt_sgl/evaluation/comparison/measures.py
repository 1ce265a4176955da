"""Which endings of an answer are plainly units. Units are told apart, and never converted."""

import re
from collections import Counter

from cpt_sgl.evaluation.comparison.notation import Tokens, walk, written

# A unit's symbol, then its other names.
_UNITS = """
    m meter metre; g gram; s sec second; L l liter litre; mL ml; h hr hour; min minute; day; week;
    month; yr year; in inch inche; ft foot feet; yd yard; mi mile; lb pound; oz ounce; gal gallon;
    ton; tonne; acre; ha hectare; cup; pint; quart; unit; rad radian; sr; mol mole;
    mph; kph; mpg; rpm; bpm; wpm; fps;
    N newton; J joule; W watt; V volt; A amp ampere; C coulomb; K kelvin; F farad; T tesla;
    H henry; Wb weber; Hz hertz; Pa pascal; ohm Omega; eV; cal calorie; Wh; atm; bar; torr; psi;
    mmHg; dB decibel; erg; dyn dyne; pc parsec; AU au; ly; amu; Å angstrom AA; arcsec; Jy; Bq; bit;
    byte; ppm; ° degree deg; °C celsius; °F fahrenheit; %; $ dollar USD usd; € euro; £; ¥; yuan;
    kB KB; MB; GB; mM; nM; 个; 元; 种; 度; 米;
    cent; rupee; people person; children child; men; women
"""
_NAMES = {name: line.split()[0] for line in _UNITS.split(";") for name in line.split()}
_SCALED = {"m", "g", "s", "L", "mol", "N", "J", "W", "V", "A", "C", "F", "T", "H", "Hz", "Pa"}
_SCALED |= {"ohm", "eV", "cal", "Wh", "pc", "yr", "Jy", "bar"}
_PREFIXES = {
    **{symbol: symbol for symbol in "GMkcdmnp"},
    **{"giga": "G", "mega": "M", "kilo": "k", "centi": "c", "milli": "m", "nano": "n"},
    **{"micro": "µ", "mu": "µ"},
}
# These look like a unit or like things counted, but change what the number says.
_NO_UNITS = re.compile(
    r"pm|cs|[a-z]*(?:illions|ths|ss|us|is|wards)|(?:ten|dozen|hundred|thousand|lakh|crore|score"
    r"|halve|third|quarter|pair|alway|perhap|sometime|unles|onward|exist|increase|decrease|multiple"
    r"|power|factorial|doe|fail|lose|win|radical|negative|other|yield)s"
)
_POWERS = {"square": 2, "sq": 2, "cubic": 3, "cu": 3}
_PART = re.compile(r"\s*(?:([^\W\d_]+|[°%$€£¥])\.?(?:\^\{(-?\d)\})?|([/*×]))")
# In the font of formulas, short symbols are variables too, and only these are rarely meant so.
_PLAIN_WHEN_BARE = re.compile(r"[ckm]m|kg|ft|lb|oz|ml|mL|hr|Hz|eV|[kM](?:J|W|Pa|Hz|eV)|m/s")
CURRENCIES = {r"\$": "$", "€": "€", "£": "£", "¥": "¥"}


def unit_of(tokens: Tokens) -> str | None:
    """Returns the unit that the tokens spell, in one standard form, or None if they spell none."""
    text = written(tokens, " ").replace("\\degree\0", "°")
    text = re.sub(r"\\frac\0\{(.*?)\} ?\{(.*)\}", r"\1/\2", text)
    text = re.sub(r"\\mu\0 ?", "mu", text).replace("\\", "").replace("\0", "")
    text = re.sub(r"(?:°|degrees?) ?(?:(C|celsius)|F|fahrenheit)\b", _temperature, text)
    text = re.sub(r"\bper\b", "/", re.sub(r"/ ?\((.*)\)$", r"/\1", text)).strip()
    text = text.replace(" squared", "^{2}").replace(" cubed", "^{3}").removesuffix(" old")
    parts = list(_PART.finditer(text))
    if not parts or "".join(part[0] for part in parts) != text or parts[0][3] or parts[-1][3]:
        return None
    powers, side, power = Counter[str](), 1, 1
    for name, exponent, operator in (part.groups() for part in parts):
        if operator:
            side = -1 if operator == "/" else side
        elif name in _POWERS:
            power = _POWERS[name]
        elif symbol := _symbol(name) or _counted(
            name, is_alone=len(parts) == 1, is_divisor=side < 0
        ):
            powers[symbol] += side * power * int(exponent or 1)
            power = 1
        else:
            return None
    # `30°N` is a latitude.
    if power != 1 or not powers or ("°" in powers and len(powers) > 1 and side > 0):
        return None
    return " ".join(name if n == 1 else f"{name}^{n}" for name, n in sorted(powers.items()))


def is_plainly_unit(tokens: Tokens, before: Tokens, *, after_number: bool) -> bool:
    """Tells whether tokens that could be a unit could not as well be variables."""
    first, after_sum = tokens[0], any(token.text in ("+", "-") for token in before[1:])
    letters = [token for token in tokens if token.kind in ("letter", "word")]
    if first.text in (r"\degree", "%"):
        return first.text != "%" or not after_sum
    if first.kind == "word":
        # After a lone variable it may be a verb, as in `f converges`.
        return len(before) > 1 or after_number or _symbol(first.text) is not None
    if not letters:
        # Ohms, or a fraction of units.
        is_upright = all(each.is_upright for each in walk(tokens) if each.kind == "letter")
        return after_number and is_upright and (first.is_upright or first.text == r"\frac")
    if all(token.is_upright for token in letters):
        is_apart = first.after_space and (first.font == "text" or after_number)
        return is_apart or (after_number and not after_sum)
    is_usual = _is_usual_when_bare(written(tokens)) and not tokens[1].after_space
    is_apart = first.after_space or (not after_sum and not written(tokens).startswith("km"))
    return after_number and is_apart and is_usual


def _is_usual_when_bare(unit: str) -> bool:
    """Tells whether a unit in the font of formulas is unlikely to be a product of variables.

    Three letters rarely spell a unit by chance. But `mgs` is rather a product than a plural.
    """
    name = re.split("[^A-Za-z]", unit)[0]
    is_plural = name.endswith("s") and name not in _NAMES
    if len(name) > 2 and not is_plural and _symbol(name):
        return True
    return _PLAIN_WHEN_BARE.match(unit) is not None


def _temperature(found: re.Match[str]) -> str:
    return "celsius" if found[1] else "fahrenheit"


def _symbol(name: str) -> str | None:
    if _NO_UNITS.fullmatch(name) and name != "celsius":
        return None
    # `ms` is no plural of `m`.
    singular = name.removesuffix("s") if len(name) > 2 else name
    for form in (name, singular):
        if form in _NAMES:
            return _NAMES[form]
        for prefix, symbol in _PREFIXES.items():
            if form.startswith(prefix) and _NAMES.get(form[len(prefix) :]) in _SCALED:
                return symbol + _NAMES[form[len(prefix) :]]
    return None


def _counted(name: str, *, is_alone: bool, is_divisor: bool) -> str | None:
    """Returns the name if it is what is counted: `apples`, or the noun in `dollars per apple`."""
    noun = "[a-z]{3,}s" if is_alone else "[a-z]{3,}"
    is_noun = re.fullmatch(noun, name) and not _NO_UNITS.fullmatch(name)
    return name if is_noun and (is_alone or is_divisor) else None
