"""An answer whose value is changed is rejected, however it is spelt."""

import re
from random import Random

import pytest

from cpt_sgl.evaluation.judge import compare

# Each has two spellings of one answer. Another number or sign in any gap gives another value.
TWINS = [
    (r"|(x-<a>)(x-<b>)|", r"|x^2 - (<a>+<b>)x + <a> \cdot <b>|"),
    (r"\ln\left|\frac{x-<a>}{x-<b>}\right|", r"\ln|x-<a>| - \ln|x-<b>|"),
    (r"|\frac{x}{<a>} <s> <b>|", r"\frac{|x <s> <a> \cdot <b>|}{<a>}"),
    (r"\sqrt{(\sqrt{x} - <a>)^2}", r"|<a> - \sqrt{x}|"),
    (r"2^{n+<a>0} <s> <b>", r"2 \cdot 2^{n+<a>0-1} <s> <b>"),
    (r"x^{<a>0} <s> x^{<b>} + 1", r"1 + x^{<b>}(x^{<a>0-<b>} <s> 1)"),
    (r"1 <s> e^{-<a>0x}", r"\frac{e^{<a>0x} <s> 1}{e^{<a>0x}}"),
    (r"f(a) = <a>, f(b) = <b>", r"f(b) = <b>, f(a) = <a>"),
    (r"f(x) = <a>x <s> <b>", r"f(n) = <s><b> + <a>n"),
    (r"p = <a>q = <b>", r"p = q \cdot <a> = <b>"),
    (r"x = y <s> <a> = <b>", r"x = <s><a> + y = <b>"),
    (r"\frac{<a>}{<b>} \text{ (or } <a>/<b>)", r"\frac{<a>}{<b>}"),
    (r"<s><a> < x \le <b>00", r"(<s><a>, <b>00]"),
    (r"(<a>, <s>\sqrt{<b>})", r"x = <a>, y = <s><b>^{1/2}"),
]


def filled(form, gaps):
    return re.sub(r"<(\w)>", lambda gap: str(gaps[gap[1]]), form)


def changes(form, gaps, random):
    """Yields the form with one gap changed, with two swapped, without its bars, and as a hedge."""
    if "<s>" in form:
        yield filled(form, gaps | {"s": "+-"[gaps["s"] == "+"]})
    for name in "ab":
        if f"<{name}>" in form:
            yield filled(form, gaps | {name: gaps[name] + random.choice([-1, 1])})
    if form.startswith(("f(a)", "f(b)")):
        yield filled(form, gaps | {"a": gaps["b"], "b": gaps["a"]})
    if "|" in form:
        bars = iter("()" * 2)
        yield re.sub(r"\|", lambda _: next(bars), filled(form, gaps))
    yield rf"{random.choice(['k', 'm_1', 'undefined'])} \text{{ (or }} {filled(form, gaps)})"


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("twins", TWINS, ids=[first for first, _ in TWINS])
def test_a_changed_value_is_rejected_and_the_same_value_is_accepted(twins, seed):
    random = Random(f"{twins} {seed}")
    gaps = {"a": random.randrange(30, 60), "b": random.randrange(3, 29), "s": random.choice("+-")}
    assert compare(*(filled(form, gaps) for form in twins)) == "equal"
    for gold, form in (twins, twins[::-1]):
        verdicts = {new: compare(filled(gold, gaps), new) for new in changes(form, gaps, random)}
        assert [new for new, verdict in verdicts.items() if verdict == "equal"] == []
