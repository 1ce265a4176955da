"""Each piece of notation that the grader reads, against a value worked out by hand or by `math`."""

import math

import pytest

from cpt_sgl import grade

FUNCTIONS = {
    r"\sin(0.5)": math.sin(0.5),
    r"\cot(0.5)": 1 / math.tan(0.5),
    r"\sec 2": 1 / math.cos(2),
    r"\sinh(0.5)": math.sinh(0.5),
    r"\arctan(0.5)": math.atan(0.5),
    r"\arccosh(2)": math.acosh(2),
    r"\sin^{-1}(0.5)": math.asin(0.5),
    r"\cos^2 1": math.cos(1) ** 2,
    r"\sin 1 \cos 2": math.sin(1) * math.cos(2),
    r"\sin 1 / \cos 2": math.sin(1) / math.cos(2),
    r"\sin 20^\circ": math.sin(math.radians(20)),
    r"\ln 3": math.log(3),
    r"\log 3": math.log10(3),
    r"\lg 3": math.log10(3),
    r"\log_2 3": math.log2(3),
    r"\exp(2)": math.exp(2),
    "np.log(3)": math.log(3),
    "math.asin(0.5)": math.asin(0.5),
    r"\sqrt[3]{-5}": -math.cbrt(5),
    r"2^\frac12": math.sqrt(2),
    "π/7": math.pi / 7,
}
VALUES = {
    r"\max(2, 7) - \min(3, 5)": 4,
    r"\gcd(12, 18) + \lcm(4, 6)": 18,
    r"{6 \over 3}": 2,
    r"{6 \choose 2}": 15,
    r"\binom63": 20,
    "5!": 120,
    "5!!": 15,
    "2^3^2": 512,
    "2**5": 32,
    "2³ + 3²": 17,
    "7 - -2 + +1": 10,
    "12 / 4 × 5": 15,
    "2(3)": 6,
    "(2)3": 6,
    "2^2 3": 12,
    "|2 - 7| + |1|": 6,
    r"\lfloor 2.5 \rfloor + 10 \lceil 2.5 \rceil": 32,
    r"\sqrt{-4} i": -2,
    r"9 \cdot 0.\overline{3}": 3,
    r"990 \cdot 0.1\overline{23}": 122,
    r"4 \cdot 2\frac{3}{4}": 11,
    r"4 (2 3/4)": 11,
    r"\sum_{i=2}^{4} i^2": 29,
    r"\prod_{k=2}^{4} k": 24,
    r"\int_1^3 2x dx": 8,
    r"\Gamma(5)": 24,
    r"\begin{vmatrix} 1 & 2 \\ 3 & 4 \end{vmatrix}": -2,
    r"\approx 5": 5,
    "the 22nd": 22,
    "1 234 567": 1234567,
    "\uff11\uff12": 12,
}
SAME = {
    "letters": [
        ("αΩλ", r"\lambda \Omega \alpha"),
        ("1/2 x", r"\frac{x}{2}"),
        ("1/2x", r"\frac{1}{2x}"),
        ("n2^n", r"2^n \cdot n"),
        ("n(n+1)", "n^2 + n"),
        ("2[x + 3]", "2x + 6"),
        ("g(a+b)", "ga + gb"),
        ("xg(x+1)", "x^2 g + xg"),
        (r"\gcd(m, n)", r"\gcd(n, m)"),
        (r"\Delta x y", r"y \Delta x"),
        ("1/2 at", r"\frac{ta}{2}"),
        ("f(x) = 3x", "f(n) = 3n"),
    ],
    "lists": [
        ("1, 2, and 3", "3, 2, 1"),
        (r"1 \pm 2", "3, -1"),
        (r"(\pm 1, \mp 2)", "(1, -2), (-1, 2)"),
        (r"\{2\}", "2"),
        ("{1, 2}", r"\{2, 1\}"),
        (r"\{\}", "∅"),
        ("(1, 2)", "y = 2, x = 1"),
        ("(x, y) = (1, 2)", "y = 2, x = 1"),
        (r"x \in \{1, 2\}", "x = 2, 1"),
        (r"\langle 1, 2 \rangle", "(1, 2)"),
        ("(1, 2)^T", r"\begin{pmatrix} 1 \\ 2 \end{pmatrix}"),
        ("[[1, 2], [3, 4]]", r"\begin{bmatrix} 1 & 3 \\ 2 & 4 \end{bmatrix}^T"),
        (r"\begin{cases} x = 1 \\ y = 2 \end{cases}", "y = 2, x = 1"),
        ("(a) 3, (b) 5", "(b) 5; (a) 3"),
        ("2:4:6", "1:2:3"),
        ("3:9", "1:3"),
        ("x_1 = 2, x_2 = 3", "3, 2"),
        (r"\text{red, green}", r"\text{green, red}"),
        ("3:4", "0.75"),
        (r"A \cup B", r"B \cup A"),
    ],
    "relations": [
        ("2x < 4y", "2y > x"),
        (r"x \ne y", r"-x \ne -y"),
        ("x = 2 + 3 = 5", "5"),
        (r"\frac13 \approx 0.33", r"\frac13"),
        (r"\frac14 = 25\%", r"25\%"),
        ("xy + z = 7", "7 = z + yx"),
        ("x + y = 7", "7"),
        ("a^2 + b^2 = 2R^2", "2R^2"),
        (r"\{x \mid x > 1\}", r"(1, \infty)"),
        (r"0 \le x < \frac12", "[0, 0.5)"),
        (r"x \ne 1", r"(-\infty, 1) \cup (1, \infty)"),
        ("34_7", "34"),
    ],
    "identities": [
        (r"\ln(1/x)", r"-\ln x"),
        (r"\sqrt{x^2}", "|x|"),
        ("|x^2 - 4|", "|x - 2| |x + 2|"),
        (r"\sin 2x", r"2 \sin x \cos x"),
        (r"\binom{n}{2}", "n(n-1)/2"),
        (r"\sum_{k=1}^{n} k", "n(n+1)/2"),
        ("f(x)(x + 1)", "x f(x) + f(x)"),
    ],
    "ranges": [
        (r"3 > x \ge 1", "[1, 3)"),
        ("a < x < b", "(a, b)"),
        ("x > a", r"(a, \infty)"),
        (r"x \le 2", r"(-\infty, 2]"),
        ("2 < x", r"(2, \infty)"),
        ("|x| < 2", "(-2, 2)"),
        ("x > 1, x < 3", "(1, 3)"),
        ("x < 1, x > 3", r"(-\infty, 1), (3, \infty)"),
        (r"x = 0 \text{ or } x > 1", r"\{0\} \cup (1, \infty)"),
        (r"\mathbb{R} \setminus \{1\}", r"x \ne 1"),
        (r"[0, 2] \cap [1, 3]", "[1, 2]"),
        (r"\{x \in [0, 5] \mid x > 1\}", "(1, 5]"),
        (r"\text{all real numbers}", r"\mathbb{R}"),
    ],
    "units": [
        (r"5 \text{ kilometres}", "5 km"),
        (r"5 \text{ square feet}", r"5 \text{ ft}^2"),
        (r"5 \text{ cubic metres}", r"5 \text{ m cubed}"),
        (r"5 \text{ metres per second}", r"5 \text{ m s}^{-1}"),
        (r"5 \text{ dollars per apple}", "5"),
        (r"5 \text{ apples}", "5"),
        (r"5 \text{ years old}", "5"),
        (r"20^\circ C", r"20 \text{ degrees celsius}"),
        (r"180^\circ - x", "180 - x"),
        (r"-\$5", r"-5 \text{ dollars}"),
        (r"5\,\Omega", r"5 \text{ ohms}"),
        ("9th grade", "9"),
    ],
}
OTHER = {
    "letters": [
        ("M", "m"),
        ("x'", "x"),
        (r"\hat{x}", "x"),
        ("x_1", "x_2"),
        ("f(x+1)", "fx + f"),
        ("g(x+1)", "gx + g"),
        ("f^2(x)", "f^2 x"),
        ("2 3", "6"),
        ("H2O", "2HO"),
        (r"\frac{dy}{dx}", r"\frac{y}{x}"),
        (r"\vec a \times \vec b", r"\vec b \times \vec a"),
        (r"\sin x/2", r"\frac{\sin x}{2}"),
        ("[x]", "x"),
        (r"2\frac{4}{4}", "3"),
        ("C_5^2", r"C_5 \cdot C_5"),
        ("f(a) = 3", "f(b) = 3"),
        ("NaCl", "ClNa"),
        ("1-2-3", "-4"),
    ],
    "lists": [
        ("1, 1, 2", "1, 2, 2"),
        ("1, 2", "1, 2, 3"),
        ("(1, 2)", "(2, 1)"),
        ("(1, 2)", "[1, 2]"),
        (r"x = 1 \text{ or } y = 2", r"x = 1 \text{ and } y = 2"),
        (r"x = 1 \text{ or } y = 2", "(1, 2)"),
        (r"\pm 1 \pm 2", "3, -3"),
        ("1, 2; 3, 4", "3, 4; 1, 2"),
        ("(a) 3, (b) 5", "(a) 5, (b) 3"),
        ("2:30", "1:15"),
        (r"\text{B or D}", "B, D"),
        (r"\text{yes, no}", r"\text{no, yes}"),
        ("2:4", "1:3"),
        (r"A \setminus B", r"B \setminus A"),
        (r"\begin{pmatrix} 1 \\ 2 \end{pmatrix}", r"\begin{pmatrix} 1 & 2 \end{pmatrix}"),
    ],
    "relations": [
        ("x < y", "-x < -y"),
        ("x < y", r"x \le y"),
        (r"2x \to y", r"x \to y/2"),
        ("2 + 3 = 6", "6"),
        (r"\frac13 \approx 0.4", r"\frac13"),
        ("x = 2x", "2x"),
        ("y^2 = 4x", "4x"),
        ("2a = 8", "8"),
        ("a + 1 = 8", "8"),
        ("x^2 + y + z = 7", "7"),
        ("a + ab = 7", "7"),
        ("[0, 1)", r"0 < x \le 1"),
        ("x > 1", "y > 1"),
        ("0011", "11"),
        ("0.33333", r"\frac13"),
        ("0.333334", r"\frac13"),
        ("1.000000", "1.0000001"),
    ],
    "identities": [
        (r"\sqrt{x^2}", "x"),
        (r"\ln|x|", r"\ln x"),
        ("|x - 100|", "100 - x"),
        (r"\lfloor x/100 \rfloor^2", r"\lfloor x/100 \rfloor^4"),
        ("2^{n+2024} - 1", "2^{n+2024} + 1"),
        ("x + 10^{-300}", "x"),
    ],
    "ranges": [
        (r"x \ge 2", r"(2, \infty)"),
        ("x < 2", r"(-\infty, 2]"),
        ("1 < x < 0", "3 < x < 2"),
        ("x > 1, y < 3", "(1, 3)"),
        ("(1, 2), (3, 4)", r"(1, 2) \cup (3, 4)"),
        (r"\sin x > 0", r"(0, \pi)"),
        (r"\{y \mid x > 1\}", r"(1, \infty)"),
        (r"(-\infty, 0) \cup (1, 2)", r"(-\infty, 0) \cup (1, 3)"),
    ],
    "units": [
        (r"5 \text{ cm}", r"5 \text{ m}"),
        (r"5 \text{ ms}", r"5 \text{ m}"),
        (r"5 \text{ square feet}", r"5 \text{ cubic feet}"),
        (r"5 \text{ m/s}", r"5 \text{ m s}"),
        (r"5 \text{ millions}", "5"),
        (r"20^\circ C", r"20^\circ F"),
        (r"30^\circ N", "30"),
        (r"\$5", "€5"),
        ("5m", "5"),
        ("9th grade", "9th floor"),
        ("2nd last", "2"),
    ],
}


def verdicts(first, second):
    return {grade(rf"\boxed{{{first}}}", second), grade(rf"\boxed{{{second}}}", first)}


@pytest.mark.parametrize(("formula", "value"), FUNCTIONS.items())
def test_a_function_has_its_value_to_eight_places(formula, value):
    assert verdicts(formula, f"{value:.8f}") == {True}
    assert verdicts(formula, f"{value + 1e-7:.8f}") == {False}


@pytest.mark.parametrize(("formula", "value"), VALUES.items())
def test_a_formula_has_its_value(formula, value):
    assert verdicts(formula, str(value)) == {True}
    assert verdicts(formula, str(-value)) == {False}


@pytest.mark.parametrize(("first", "second"), [pair for kind in SAME.values() for pair in kind])
def test_two_ways_to_write_one_answer(first, second):
    assert verdicts(first, second) == {True}


@pytest.mark.parametrize(("first", "second"), [pair for kind in OTHER.values() for pair in kind])
def test_answers_that_only_look_alike(first, second):
    assert verdicts(first, second) == {False}
