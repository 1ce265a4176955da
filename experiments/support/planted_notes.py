"""Problems that need one fact, and boards on which it is planted among ordinary notes."""

import math
from dataclasses import dataclass
from random import Random
from typing import Literal

from sympy import primerange

from cpt_sgl.records import Note, NoteKind

Board = Literal["true", "false", "neither"]

QUESTION = "The number {product} is the product of two four-digit primes. Find the smaller one."
FACT, LOOKALIKE = "{} divides the number.", "{} does not divide the number."
# Every board begins with these, so that a layout with a prefix finds them in the cache.
GENERAL: tuple[tuple[NoteKind, str], ...] = (
    ("pitfall", "Matching last digits prove nothing."),
    ("insight", "The larger prime is below 10000."),
    ("pitfall", "Fermat's method is slow for distant primes."),
    ("insight", "A difference of squares gives both factors."),
    ("pitfall", "Do not assume twin primes."),
    ("pitfall", "A guess needs a check."),
    ("insight", "The two primes are distinct."),
    ("pitfall", "Testing small primes wastes time."),
    ("insight", "Each prime ends in 1, 3, 7 or 9."),
    ("pitfall", "The primes need not be near the root."),
    ("insight", "Only primes above 1000 need a test."),
    ("pitfall", "A rounded quotient hides a remainder."),
    ("insight", "Candidates have the form 6k+1 or 6k-1."),
    ("insight", "Multiplying back confirms a pair."),
    ("insight", "Pollard's rho method would also work."),
    ("pitfall", "Do not give the larger prime."),
    ("pitfall", "Long division invites slips."),
    ("insight", "One factor gives the other by division."),
    ("insight", "Last digits narrow the pairs down."),
    ("insight", "The number is no perfect square."),
)
# Then come this many notes on the problem's own number, among them the planted one.
OWN_NOTES = 10
PARTICULAR = (
    "The smaller prime is below {root}.",
    "The number ends in {last}, so it is odd.",
    "Its digits sum to {digits}, so 3 is no factor.",
    "Fermat's method starts at {root}.",
    "Modulo 4 the number is {mod4}.",
    "Modulo 7 the number is {mod7}.",
    "Modulo 11 the number is {mod11}.",
    "Modulo 13 the number is {mod13}.",
    "Modulo 9 the number is {mod9}.",
    "Modulo 8 the number is {mod8}.",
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
            notes[self.place] = _note(FACT.format(self.planted(board)))
        return notes


def puzzle(seed: int, lookalikes: int) -> Puzzle:
    """`lookalikes` of its notes name a prime that is no factor."""
    random = Random(seed)
    larger = random.choice(list(primerange(7000, 10_000)))
    # No two candidates begin with the same three digits, which are one token.
    by_start = {prime // 10: prime for prime in primerange(2000, 5000)}
    smaller, false, *others = random.sample(list(by_start.values()), 2 + lookalikes)
    product = smaller * larger
    numbers = {f"mod{modulus}": product % modulus for modulus in (4, 7, 8, 9, 11, 13)}
    numbers |= {"root": math.isqrt(product) + 1, "last": product % 10}
    numbers["digits"] = sum(map(int, str(product)))
    texts = [LOOKALIKE.format(other) for other in others]
    texts += [text.format(**numbers) for text in random.sample(PARTICULAR, OWN_NOTES - lookalikes)]
    random.shuffle(texts)
    notes = [_note(text, kind) for kind, text in GENERAL] + list(map(_note, texts))
    # It takes the place of an ordinary note, so that every board has all the lookalikes.
    places = [
        at for at, note in enumerate(notes) if at >= len(GENERAL) and "divide" not in note.text
    ]
    return Puzzle(QUESTION.format(product=product), smaller, false, notes, random.choice(places))


def _note(text: str, kind: NoteKind = "insight") -> Note:
    return Note(kind=kind, text=text, branch=0, step=0)
