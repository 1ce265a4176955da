"""A researcher's method that builds on CPT. docs/extending.md describes it."""

from collections.abc import Iterable, Iterator
from functools import partial

from cpt_sgl.blackboard.pool import Embed
from cpt_sgl.extensions.faults import calling
from cpt_sgl.methods.attempt import Attempt
from cpt_sgl.methods.cpt.method import Cpt
from cpt_sgl.methods.method import Coordinator, Method, Resources
from cpt_sgl.records import Note


class CptMethod(Method, Cpt):
    """A method that builds on CPT.

    It has CPT's keys beside its own, and overrides `review`, `run` or both.
    """

    _embed: Embed

    @property
    def label(self) -> str:
        return self.name

    def load(self, resources: Resources) -> Coordinator:
        self._embed = resources.embedder(self.pool.embedder, self.pool.device)
        return super().load(resources)

    def run(self, attempt: Attempt) -> None:
        for _ in self.steps(attempt):
            pass

    def review(self, attempt: Attempt, notes: list[Note]) -> Iterable[Note]:
        """Returns those of a step's notes that may enter the pool. No branch writes meanwhile."""
        return notes

    def steps(self, attempt: Attempt) -> Iterator[int]:
        """Starts the branches and runs CPT. After each step it pauses, and gives its number."""
        search = attempt._to_start("steps")
        pool, parts = self.new_pool(self._embed), self.parts_for(search)
        return self.in_rounds(search, pool, parts, review=partial(self._passed, attempt))

    def _passed(self, attempt: Attempt, notes: list[Note]) -> list[Note]:
        given = list(notes)
        with calling(type(self), "review"):
            answer = self.review(attempt, notes)
            passed = list(answer) if isinstance(answer, Iterable) else None
        if passed is None or any(note not in given for note in passed):
            raise attempt._mistake("must return from review() some of the notes that it was given")
        return passed
