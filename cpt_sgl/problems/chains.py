"""A generated task on which sharing should help: a chain of subset-sum puzzles.

A solution is hard to find and quick to check, so branches try different things. Each puzzle's
target depends on the solution before it, so a branch that is told one can go on to the next.
"""

import json
import re
from collections import defaultdict
from itertools import combinations
from random import Random

from cpt_sgl.records import Problem
from cpt_sgl.settings import ChainSettings

NUMBERS = range(11, 100)
_SUM = re.compile(r"\b\d{1,9}(?:\s*\+\s*\d{1,9})+")
# By the number of terms. Asked for the smallest, a small model takes that of the whole list.
_LINKS = {2: "the larger number in", 3: "the median of", 4: "the second smallest number in"}


def generate(settings: ChainSettings) -> list[Problem]:
    """A problem depends on the seed and its number, but not on how many there are."""
    return [_problem(settings, number) for number in range(1, settings.problems + 1)]


def score(reply: str, problem: Problem) -> float:
    """Returns the share of puzzles solved. Only the last sum of a puzzle's numbers counts."""
    puzzles = json.loads(problem.answer or "")
    sums = [sorted(map(int, found.split("+"))) for found in _SUM.findall(reply)]
    solved = 0
    for puzzle in puzzles:
        own = [terms for terms in sums if set(terms) <= set(puzzle["numbers"])]
        tries = [terms for terms in own if len(terms) == len(puzzle["solution"])]
        solved += bool(tries) and tries[-1] == puzzle["solution"]
    return solved / len(puzzles)


def _problem(settings: ChainSettings, number: int) -> Problem:
    random = Random(f"chains {settings.seed} {number}")
    puzzles = _puzzles(settings, random)
    lines = [
        f"Solve all {len(puzzles)} puzzles, in order. In each, find {settings.terms} different "
        # A model that is told that there is only one way spends its tokens on proving it.
        "numbers in the list that add up to the target. Any such numbers will do. As soon as you "
        "know some, go straight on to the next puzzle, and do not look for others."
    ]
    for at, puzzle in enumerate(puzzles):
        target = str(sum(puzzle["solution"]))
        if at:
            base = sum(puzzle["solution"]) - _link(puzzles[at - 1])
            target = f"{base} plus {_LINKS[settings.terms]} your answer to puzzle {at}"
        listed = ", ".join(map(str, puzzle["numbers"]))
        lines.append(f"Puzzle {at + 1}. List: {listed}. Target: {target}.")
    form = " + ".join("abcd"[: settings.terms])
    lines.append(
        # If a reply may leave puzzles out, some branches stop after the first.
        f"Keep thinking until you have solved puzzle {len(puzzles)}. Then reply with only one "
        f'line for each puzzle, as in "Puzzle 1: {form}".'
    )
    name = f"chain-{settings.seed}-{number}"
    return Problem(id=name, question="\n\n".join(lines), answer=json.dumps(puzzles), task="text")


def _link(puzzle: dict[str, list[int]]) -> int:
    """Returns the number that the next puzzle's target needs."""
    return puzzle["solution"][1]


def _puzzles(settings: ChainSettings, random: Random) -> list[dict[str, list[int]]]:
    """No number is in two lists, so a sum shows which puzzle it is for."""
    puzzles: list[dict[str, list[int]]] = []
    unused = set(NUMBERS)
    while len(puzzles) < settings.puzzles:
        numbers = random.sample(sorted(unused), settings.numbers)
        ways = defaultdict(list)
        for terms in combinations(sorted(numbers), settings.terms):
            ways[sum(terms)].append(list(terms))
        least = _link(puzzles[-1]) if puzzles else 0
        unique = [own[0] for total, own in ways.items() if len(own) == 1 and total > least]
        # Models begin with the largest number, so every branch would find such a solution at once.
        unique = [terms for terms in unique if max(numbers) not in terms]
        if unique:
            puzzles.append({"numbers": numbers, "solution": random.choice(unique)})
            unused -= set(numbers)
        elif puzzles:
            unused |= set(puzzles.pop()["numbers"])
    return puzzles
