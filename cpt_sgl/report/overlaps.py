"""Runs that used one server at the same time, and so slowed each other down."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime

from cpt_sgl.evaluation.metrics import Score
from cpt_sgl.records import Summary
from cpt_sgl.server.ports import server_address
from cpt_sgl.settings import Settings


@dataclass(frozen=True)
class Use:
    """A time in which a run had a server, in seconds since the epoch."""

    server: str
    start: float
    end: float

    def overlaps(self, other: "Use") -> bool:
        return self.server == other.server and self.start < other.end and other.start < self.end


def uses_of(settings: Settings, summary: Summary, scores: Sequence[Score]) -> Iterator[Use]:
    for environment in summary.environments:
        with suppress(ValueError):
            start = datetime.fromisoformat(environment.started).timestamp()
            if environment.server and environment.ended:
                end = datetime.fromisoformat(environment.ended).timestamp()
                yield Use(environment.server, start, end)
            elif settings.server.url and len(summary.environments) == 1:
                # Earlier releases recorded neither. The run lasted at least as long as its results.
                seconds = sum(score.seconds or 0 for score in scores) / environment.concurrency
                yield Use(server_address(settings.server.url), start, start + seconds)
