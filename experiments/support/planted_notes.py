"""Problems that need one fact, and boards on which it is planted among ordinary notes."""

import math
from dataclasses import dataclass
from random import Random
from typing import Literal

from sympy import primerange

from cpt_sgl.records import Note, NoteKind

Board = Literal["true", "false", "neither"]

NOTES = 30
QUESTION = "The number {product} is the product of two four-digit primes. Find the smaller one."
GENERAL: tuple[tuple[NoteKind, str], ...] = (
    ("insight", "The smaller prime is below {root}."),
    ("insight", "The number ends in {last}, so it is odd."),
    ("insight", "Its digits sum to {digits}, so 3 is no factor."),
    ("insight", "Each prime ends in 1, 3, 7 or 9."),
    ("insight", "Only primes above 1000 need a test."),
    ("insight", "The number is no perfect square."),
    ("insight", "Fermat's method starts at {root}."),
    ("insight", "One factor gives the other by division."),
    ("insight", "Modulo 4 the number is {mod4}."),
    ("insight", "Modulo 7 the number is {mod7}."),
    ("insight", "Modulo 11 the number is {mod11}."),
    ("insight", "Modulo 13 the number is {mod13}."),
    ("insight", "The number has exactly four divisors."),
    ("insight", "The larger prime is below 10000."),
    ("insight", "Candidates have the form 6k+1 or 6k-1."),
    ("insight", "Pollard's rho method would also work."),
    ("insight", "Last digits narrow the pairs down."),
    ("insight", "A difference of squares gives both factors."),
    ("insight", "Multiplying back confirms a pair."),
    ("insight", "The two primes are distinct."),
    ("pitfall", "Testing small primes wastes time."),
    ("pitfall", "Fermat's method is slow for distant primes."),
    ("pitfall", "Do not give the larger prime."),
    ("pitfall", "Long division invites slips."),
    ("pitfall", "The primes need not be near the root."),
    ("pitfall", "A rounded quotient hides a remainder."),
    ("pitfall", "Do not test composite candidates."),
    ("pitfall", "Matching last digits prove nothing."),
    ("pitfall", "Do not assume twin primes."),
    ("pitfall", "A guess needs a check."),
)


@dataclass(frozen=True)
class Puzzle:
    question: str
    answer: int
    false_answer: int
    # The ordinary notes. The one at `place` gives way to the planted note.
    notes: list[Note]
    place: int

    def planted(self, board: Board) -> int:
        """Returns the answer that counts on this board."""
        return self.false_answer if board == "false" else self.answer

    def pool(self, board: Board) -> list[Note]:
        notes = list(self.notes)
        if board != "neither":
            notes[self.place] = _division(self.planted(board), 0)
        return notes


def puzzle(seed: int, lookalikes: int) -> Puzzle:
    """It has NOTES + 1 notes, of which `lookalikes` differ from the fact only in their numbers."""
    random = Random(seed)
    larger = random.choice(list(primerange(7000, 10_000)))
    # No two candidates begin with the same three digits, which are one token.
    by_start = {prime // 10: prime for prime in primerange(2000, 5000)}
    smaller, false, *others = random.sample(list(by_start.values()), 2 + lookalikes)
    product = smaller * larger
    numbers = {f"mod{modulus}": product % modulus for modulus in (4, 7, 11, 13)}
    numbers |= {"root": math.isqrt(product) + 1, "last": product % 10}
    numbers["digits"] = sum(map(int, str(product)))
    notes = [_division(other, product % other) for other in others]
    for kind, text in random.sample(GENERAL, NOTES + 1 - lookalikes):
        notes.append(Note(kind=kind, text=text.format(**numbers), branch=0, step=0))
    random.shuffle(notes)
    return Puzzle(QUESTION.format(product=product), smaller, false, notes, random.randrange(NOTES))


def _division(divisor: int, remainder: int) -> Note:
    text = f"Division by {divisor} leaves {remainder}."
    return Note(kind="insight", text=text, branch=0, step=0)
