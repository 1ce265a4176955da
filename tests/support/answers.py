"""Grading two answers against each other."""

from cpt_sgl import grade


def verdicts(first, second):
    """Returns the grades that each gets when the other is the gold answer."""
    return {grade(rf"\boxed{{{first}}}", second), grade(rf"\boxed{{{second}}}", first)}
