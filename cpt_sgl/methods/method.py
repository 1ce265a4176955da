"""What a method is: its settings, what it needs, and its coordinator."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import ClassVar, Protocol

from pydantic import ConfigDict

from cpt_sgl.blackboard.notes import Draft
from cpt_sgl.blackboard.pool import Embed
from cpt_sgl.client.engine import Decoding
from cpt_sgl.cost.flops import Estimator
from cpt_sgl.extensions.faults import calling
from cpt_sgl.methods.attempt import CONFIDENCE_LOGPROBS, Attempt
from cpt_sgl.records import Problem
from cpt_sgl.search.state import Search
from cpt_sgl.server.needs import Needs
from cpt_sgl.settings import MethodSettings

Coordinator = Callable[[Search], None]


class Resources(Protocol):
    """Gives a method the things that are slow to load, or that come from other runs."""

    def embedder(self, model: str, device: str) -> Embed: ...

    def earlier_pools(self, source: str) -> Callable[[Problem, int], Sequence[Draft]]:
        """Gives the notes that the run in `source` pooled for a problem and repeat."""


class BaseMethod(MethodSettings):
    """A way to solve a problem with several branches.

    Its fields are its keys under `method`. One instance serves many problems at once.
    """

    model_config = ConfigDict(extra="forbid")

    estimator: ClassVar[Estimator] = "cached_history"
    # Whether a branch is one request, which a penalty needs.
    writes_whole: ClassVar[bool] = False
    # Whether a plain majority decides, which `early_stop` needs.
    votes_by_majority: ClassVar[bool] = True

    def needs(self) -> Needs:
        """Imports the extensions that it names. Raises CptError."""
        return Needs()

    def decodings(self, branch: Decoding) -> list[Decoding]:
        """Returns the kinds of sampling that it uses, given the branches' own."""
        return [branch]

    def chunk_tokens(self) -> int | None:
        """Returns how much a branch writes between the coordinator's steps, if it has any."""
        return None

    @abstractmethod
    def load(self, resources: Resources) -> Coordinator:
        """Returns the function that solves one problem.

        It is called once for a run, so that no problem's latency includes what it loads.
        """


class Method(BaseMethod):
    """The base class of a researcher's own method."""

    # Whether it calls `Attempt.confidence`, for which every token needs logprobs.
    reads_confidence: ClassVar[bool] = False

    def needs(self) -> Needs:
        return replace(super().needs(), raw_logprobs=self.reads_confidence)

    def decodings(self, branch: Decoding) -> list[Decoding]:
        return super().decodings(replace(branch, top_logprobs=self._logprobs))

    @property
    def _logprobs(self) -> int:
        return CONFIDENCE_LOGPROBS if self.reads_confidence else 0

    @abstractmethod
    def run(self, attempt: Attempt) -> None:
        """Starts the attempt's branches, and returns when they have ended."""

    def load(self, resources: Resources) -> Coordinator:
        def coordinate(search: Search) -> None:
            attempt = Attempt(
                replace(search, confidence_logprobs=self._logprobs), type(self).__name__
            )
            with calling(type(self), "run"):
                self.run(attempt)
                search.backend.wait()
            attempt._check_the_end()

        return coordinate
