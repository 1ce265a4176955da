"""A formula's tokens as a SymPy expression. Every token is used, or the formula is refused.

The LaTeX parsers at hand guess instead: they fold `M` into `m`, drop primes, dots and the
subscripts of numbers, and read `2(3)` as 5 and `gcd(m, n)` as 1.
"""

import re
from collections.abc import Callable
from typing import Any

import sympy

from cpt_sgl.evaluation.comparison.notation import Token, Tokens, split, walk, written
from cpt_sgl.evaluation.comparison.spelling import GREEK

_CIRCULAR = ("sin", "cos", "tan", "cot", "sec", "csc")
TRIGONOMETRY = {f"\\{name}": getattr(sympy, name) for name in _CIRCULAR}
_HYPERBOLIC = {f"\\{name}h": getattr(sympy, f"{name}h") for name in _CIRCULAR}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **TRIGONOMETRY,
    **_HYPERBOLIC,
    **{f"\\arc{name[1:]}": getattr(sympy, f"a{name[1:]}") for name in TRIGONOMETRY | _HYPERBOLIC},
    r"\ln": sympy.log,
    r"\log": lambda value, base=10: sympy.log(value, base),
    r"\lg": lambda value: sympy.log(value, 10),
    r"\exp": sympy.exp,
    r"\max": sympy.Max,
    r"\min": sympy.Min,
    r"\gcd": lambda *values: _of_integers(sympy.igcd, values),
    r"\lcm": lambda *values: _of_integers(sympy.ilcm, values),
}
_CONSTANTS = {"e": sympy.E, "i": sympy.I, r"\pi": sympy.pi, r"\infty": sympy.oo}
_LETTERS = {f"\\{name}" for name in (*GREEK.values(), "hbar", "ell", "aleph", "vartheta", "infty")}
# These make another variable of the one that follows them.
_ACCENTS = {
    f"\\{name}"
    for name in ("overline", "vec", "hat", "tilde", "dot", "ddot", "mathbb", "mathcal", "mathfrak")
}
_PREFIXES = {r"\Delta", r"\angle", r"\triangle"}
# Before a bracket, other letters may be factors, as in n(n + 1).
_FUNCTION_NAMES = {"f", r"\phi", r"\zeta", r"\Gamma", "O", r"\Theta"}
# These are factors in `μ(M + m)` and `g(a + b)`, but functions in `μ(n + 1)` and `g(x + 1)`.
_LIKELY_FUNCTIONS = {*"ghFGPST", r"\sigma", r"\tau", r"\mu", r"\psi", r"\chi", r"\delta", r"\Phi"}
_USUAL_ARGUMENTS = set("kmnx")
_MATRIX = re.compile(r"\\begin\{(?:[pbv]?matrix|smallmatrix|array)\}")
_OPERATORS = ("+", "-", "*", "×", "/")
_END = Token("sign", "")


class UnreadableError(ValueError):
    """The tokens are no formula, or one whose meaning is not clear."""


def formula(tokens: Tokens, bound: frozenset[str] = frozenset()) -> Any:
    """Parses tokens as one formula. Raises UnreadableError.

    `bound` names the indices of the sums around it, among which `i` is no constant.
    """
    sides, _ = split(tokens, [r"\over", r"\choose"])
    if len(sides) == 2:
        top, bottom = (formula(side, bound) for side in sides)
        return (
            top / bottom if tokens[len(sides[0])].text == r"\over" else sympy.binomial(top, bottom)
        )
    parser = _Parser(tokens, bound)
    value = parser.sum()
    if parser.peek() is not _END or value.has(sympy.nan, sympy.zoo, sympy.AccumBounds):
        raise UnreadableError
    return value


def _of_integers(function: Callable[..., int], values: tuple[Any, ...]) -> Any:
    if all(value.is_Integer for value in values):
        return sympy.Integer(function(*values))
    return sympy.Function(function.__name__)(*sorted(values, key=sympy.default_sort_key))


def _is_whole(tokens: Tokens) -> bool:
    return len(tokens) == 1 and tokens[0].text.isdecimal()


def _is_vector(token: Token) -> bool:
    return token.text in (r"\vec", r"\hat") or (token.kind == "letter" and token.font == "bold")


class _Parser:
    def __init__(self, tokens: Tokens, bound: frozenset[str]) -> None:
        self._tokens, self._bound, self._at, self._open_bars = tokens, bound, 0, 0

    def peek(self, ahead: int = 0) -> Token:
        at = self._at + ahead
        return self._tokens[at] if 0 <= at < len(self._tokens) else _END

    def sum(self) -> Any:
        value = self._term()
        while self.peek().text in ("+", "-"):
            value += self._term()
        return value

    def _next(self) -> Token:
        if (token := self.peek()) is _END:
            raise UnreadableError
        self._at += 1
        return token

    def _take(self, text: str) -> bool:
        if self.peek().text != text:
            return False
        self._at += 1
        return True

    def _term(self) -> Any:
        value = self._signed(self._product)
        while self.peek().text in ("*", "×", "/"):
            is_factor = self._next().text != "/"
            # Products of vectors are of two kinds, and one does not commute.
            if _is_vector(self.peek()) and any(map(_is_vector, self._tokens[: self._at])):
                raise UnreadableError
            after = self.peek(1)
            if not is_factor and self.peek().kind == "number" and after.after_space:
                value /= self._power()  # `1/2 x` is half of x.
                if self.peek() is after and after.text not in (*_OPERATORS, "|"):
                    value *= self._product()
            else:
                other = self._signed(self._product)
                value = value * other if is_factor else value / other
        return value

    def _signed(self, read: Callable[[], Any]) -> Any:
        if self._take("-"):
            return -self._signed(read)
        return self._signed(read) if self._take("+") else read()

    def _product(self, is_argument: bool = False) -> Any:
        """Reads factors that stand side by side.

        The argument in `sin x cos x` ends at the next function.
        """
        value = self._power()
        while (token := self.peek()) is not _END and token.text not in _OPERATORS:
            if (token.text == "|" and self._open_bars) or (
                is_argument and token.text in _FUNCTIONS
            ):
                break
            if token.kind == "number" and not self._is_factor(token):
                raise UnreadableError
            value *= self._power()
        return value

    def _is_factor(self, number: Token) -> bool:
        """Tells whether a number is a factor, as in `n2^n`, but not in `2 3` or `H2O`."""
        if self.peek(-2).text in ("^", "_"):
            return True
        if self.peek(-1).kind == "letter":
            return number.after_space or self.peek(1).text == "^"
        return self.peek(-1).kind != "number" and self.peek(-1).text != r"\degree"

    def _power(self) -> Any:
        value = self._atom()
        while True:
            if self._take("^"):
                value **= self._exponent()
            elif self._take("!"):
                value = (sympy.factorial2 if self._take("!") else sympy.factorial)(value)
            elif self._take(r"\degree"):
                value *= sympy.pi / 180
            else:
                return value

    def _exponent(self) -> Any:
        value = self._signed(self._argument)
        return value ** self._exponent() if self._take("^") else value

    def _argument(self) -> Any:
        """Reads a command's argument as TeX does: a token, or a command with arguments."""
        if self.peek().text in (r"\frac", r"\sqrt"):
            return self._atom()
        return formula([self._next()], self._bound)

    def _atom(self) -> Any:
        token = self._next()
        if token.kind == "number":
            return self._number(token)
        if token.kind == "group":
            return self._group(token)
        if token.kind == "letter" or token.text in _LETTERS | _ACCENTS | _PREFIXES:
            return self._named(token)
        if token.text in _FUNCTIONS:
            return self._function(token.text)
        if token.text == r"\frac":
            top, bottom = (written([self.peek(n)]) for n in (0, 1))
            if top.startswith("{d") and re.match(r"\{d[A-Za-z\\]", bottom):
                raise UnreadableError  # The d of a derivative does not cancel.
            return self._argument() / self._argument()
        if token.text == r"\binom":
            return sympy.binomial(self._argument(), self._argument())
        if token.text == r"\sqrt":
            degree = formula(self._next().inner, self._bound) if self.peek().is_group("[") else 2
            value = self._argument()
            return (sympy.real_root if value.is_negative and degree != 2 else sympy.root)(
                value, degree
            )
        if token.text in (r"\sum", r"\prod"):
            return self._series(sympy.Sum if token.text == r"\sum" else sympy.Product)
        if token.text == r"\int":
            return self._integral()
        if token.text == "|":
            self._open_bars += 1
            value = self.sum()
            self._open_bars -= 1
            if self._take("|"):
                return sympy.Abs(value)
        raise UnreadableError

    def _number(self, token: Token) -> Any:
        value = sympy.Rational(token.text)
        # In `0.\overline{3}`, the point is a token of its own.
        bar = 1 if "." not in token.text and self.peek().text == "." else 0
        if self.peek(bar).text == r"\overline" and _is_whole(self.peek(bar + 1).inner):
            if bar == 0 and "." not in token.text:
                raise UnreadableError
            self._at += bar + 1
            period, places = self._next().inner[0].text, len(token.text.partition(".")[2])
            return value + sympy.Rational(int(period), (10 ** len(period) - 1) * 10**places)
        first, second, third = ((self.peek(n).inner or [self.peek(n)]) for n in range(3))
        if self.peek().text == r"\frac":
            top, bottom = second, third
        elif self.peek(1).text == "/" and self.peek().kind == "number":
            top, bottom = first, third
        else:
            return value
        if not all(map(_is_whole, ([token], top, bottom))):
            return value
        # A mixed number, unless its fraction is improper.
        if int(top[0].text) >= int(bottom[0].text):
            raise UnreadableError
        self._at += 3
        return value + sympy.Rational(int(top[0].text), int(bottom[0].text))

    def _group(self, group: Token) -> Any:
        if _MATRIX.fullmatch(group.text):
            return self._matrix(group)
        value = formula(group.inner, self._bound)
        if group.is_group("(") or group.is_group("{") or (group.is_group("[") and value.is_Matrix):
            return value
        if group.text in (r"\lfloor", r"\lceil"):
            return (sympy.floor if group.text == r"\lfloor" else sympy.ceiling)(value)
        # [x] and {x} also stand for the whole and the fractional part.
        is_nested = any(each.is_group("(") for each in group.inner) and len(self._tokens) > 1
        if group.is_group("[") and (is_nested or (value.is_Add and len(self._tokens) > 1)):
            return value
        return sympy.Function(group.text + group.closer)(value)

    def _matrix(self, group: Token) -> Any:
        # An array begins with the alignment of its columns.
        content = group.inner[1:] if "array" in group.text else group.inner
        lines = split(content, [r"\\"])[0]
        matrix = sympy.ImmutableMatrix(
            [[formula(cell, self._bound) for cell in split(line, "&")[0]] for line in lines if line]
        )
        if self.peek().text == "^" and written(self.peek(1).inner or [self.peek(1)]) == "T":
            self._at += 2
            matrix = matrix.T
        return matrix.det() if "vmatrix" in group.text else matrix

    def _named(self, token: Token) -> Any:
        """Reads the whole name of a variable, a constant or an unknown function."""
        name, follows_letter = token.text, self.peek(-2).kind == "letter"
        if name in _ACCENTS:
            mark = self._next()
            name += f"{{{written(mark.inner or [mark])}}}"
        elif name in _PREFIXES:
            while self.peek().kind in ("letter", "word") or self.peek().text in _LETTERS:
                name += self._next().text
                if token.text == r"\Delta":
                    break
        # A group such as Z/2Z is no fraction.
        if token.text == r"\mathbb" and any(each.text == "/" for each in self._tokens):
            raise UnreadableError
        while self.peek().text in ("_", "'"):
            name += "'" if self._take("'") else written([self._next(), self._next()])
        if name[:2] in ("C_", "A_", "P_") and self.peek().text == "^":
            name += written([self._next(), self._next()])  # Combinations and permutations.
        if name in _CONSTANTS and name not in self._bound:
            return _CONSTANTS[name]
        after = self.peek()
        if self.peek(2).is_group("(") and after.text == "^":
            is_inverse = written(self.peek(1).inner) == "-1"
            if name in _FUNCTION_NAMES or is_inverse:
                raise UnreadableError
        if after.is_group("(") and self._is_function(name, follows_letter):
            function = sympy.gamma if name == r"\Gamma" else sympy.Function(name)
            return function(*self._arguments())
        return sympy.Symbol(name)

    def _is_function(self, name: str, follows_letter: bool) -> bool:
        """Tells whether the bracket that comes next holds the name's arguments, or is a factor."""
        inner = self.peek().inner
        marks = {each.text for each in inner}
        if name in _FUNCTION_NAMES or "'" in name or "," in marks:
            return True
        if len(inner) > 1 and (follows_letter or re.fullmatch("[a-ei-z]", name)):
            return False
        if marks & {r"\frac", "/"} or self.peek(1).text in ("^", "!"):
            return False
        if not marks & {"+", "-"}:
            return True
        variables = {each.text for each in walk(inner) if each.kind == "letter"}
        variables |= marks & (_LETTERS | {"_"})
        return name in _LIKELY_FUNCTIONS and bool(variables) and variables <= _USUAL_ARGUMENTS

    def _arguments(self) -> list[Any]:
        return [formula(part, self._bound) for part in split(self._next().inner, [","])[0]]

    def _function(self, name: str) -> Any:
        base = [self._argument()] if name == r"\log" and self._take("_") else []
        power = self._signed(self._argument) if self._take("^") else 1
        if power == -1:
            if (name := f"\\arc{name[1:]}") not in _FUNCTIONS:
                raise UnreadableError
            power = 1
        if self.peek().kind == "group" and self.peek().text in ("(", "{", "[", r"\{"):
            arguments = self._arguments()
        else:
            arguments = [self._signed(lambda: self._product(is_argument=True))]
            if self.peek().text == "/" and self.peek(1).text not in _FUNCTIONS:
                raise UnreadableError  # `sin x/2` is read both ways.
        return _FUNCTIONS[name](*arguments, *base) ** power

    def _series(self, kind: Callable[..., Any]) -> Any:
        sides = split(self._next().inner, ["="])[0] if self._take("_") else []
        if len(sides) != 2 or len(sides[0]) != 1 or not self._take("^"):
            raise UnreadableError
        index, first, last = sides[0][0].text, formula(sides[1], self._bound), self._argument()
        self._bound |= {index}
        return kind(self._term(), (sympy.Symbol(index), first, last))

    def _integral(self) -> Any:
        """Reads a definite integral, which must end the formula."""
        limits = [self._argument() for mark in "_^" if self._take(mark)]
        rest, self._at = self._tokens[self._at :], len(self._tokens)
        if len(limits) != 2 or len(rest) < 3 or rest[-2].text != "d":
            raise UnreadableError
        return sympy.Integral(formula(rest[:-2], self._bound), (formula(rest[-1:]), *limits))
