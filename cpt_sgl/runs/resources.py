"""What a run loads for its method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from cpt_sgl.blackboard.embedder import Embedder
from cpt_sgl.blackboard.notes import Draft
from cpt_sgl.blackboard.pool import Embed
from cpt_sgl.records import Problem
from cpt_sgl.runs.injection import EarlierPools

_embedder = lru_cache(maxsize=1)(Embedder)


@dataclass(frozen=True)
class RunResources:
    problems: Sequence[Problem]
    warnings: list[str] = field(default_factory=list)

    def embedder(self, model: str, device: str) -> Embed:
        return _embedder(model, device)

    def earlier_pools(self, source: str) -> Callable[[Problem, int], Sequence[Draft]]:
        pools = EarlierPools(source, self.problems)
        self.warnings.extend(pools.warnings)
        return pools.pool
