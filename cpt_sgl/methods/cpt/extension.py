"""A researcher's method that builds on CPT. docs/extending.md describes it."""

from collections.abc import Iterator

from cpt_sgl.blackboard.pool import Embed
from cpt_sgl.methods.attempt import Attempt
from cpt_sgl.methods.cpt.method import Cpt
from cpt_sgl.methods.method import Coordinator, Method, Resources


class CptMethod(Method, Cpt):
    """A method that builds on CPT.

    It has CPT's keys beside its own, and its `run` loops over `steps`.
    """

    _embed: Embed

    @property
    def label(self) -> str:
        return self.name

    def load(self, resources: Resources) -> Coordinator:
        self._embed = resources.embedder(self.pool.embedder, self.pool.device)
        return super().load(resources)

    def steps(self, attempt: Attempt) -> Iterator[int]:
        """Starts the branches and runs CPT. After each step it pauses, and gives its number."""
        search = attempt._to_start("steps")
        pool, parts = self.new_pool(self._embed), self.parts_for(search)
        return self.in_rounds(search, pool, parts, pauses=True)
