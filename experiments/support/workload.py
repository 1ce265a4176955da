"""The reference workload, played by the real coordinator on a real server.

The workload decides where a branch ends and what its notes say. The server generates every token
and reports every count.
"""

import zlib
from collections.abc import Sequence
from copy import copy
from functools import lru_cache

import numpy as np

from cpt_sgl.blackboard.pool import Pool, Vectors
from cpt_sgl.client.cache_rules import CacheRules
from cpt_sgl.client.engine import Engine
from cpt_sgl.client.http_engine import HttpEngine
from cpt_sgl.client.replicas import Replicas
from cpt_sgl.forecast.workload import Workload, WorkloadEngine
from cpt_sgl.methods.cpt.method import Cpt
from cpt_sgl.methods.deepconf import DeepConf
from cpt_sgl.methods.leap import Leap
from cpt_sgl.methods.rounds import advance
from cpt_sgl.model.architecture import architecture_of
from cpt_sgl.prompts import Prompts
from cpt_sgl.records import Problem, Result, Trace
from cpt_sgl.runs.searcher import Searcher
from cpt_sgl.search.state import Search
from experiments.support.harness import Served

# Fewer branches than 64 write the same notes between them, so that the board keeps its size.
REFERENCE = [
    "method.schedule.start_step=6",
    "method.schedule.stop_step=9",
    "workload.first_notes=200",
]
VARIANTS = {
    "reference": REFERENCE,
    "long": ["method.schedule.start_step=6", "method.schedule.stop_step=12"],
    "small-pool": [*REFERENCE, "workload.first_notes=100"],
    "steady-lists": [*REFERENCE, "workload.changing_lists=0.5"],
}


def replicas_of(served: Served, *, admission: bool = True) -> Replicas:
    facts = served.facts
    return Replicas(
        len(facts.routes),
        facts.kv_tokens if admission else None,
        CacheRules(facts.page_size),
        draft_slots=facts.speculation.reserve if facts.speculation else 0,
    )


class _NumberedPool(Pool):
    """A note here is a number, so a branch's history must not take 1 for a part of 12."""

    def for_a_history(self) -> None:
        return None


def play(
    workload: Workload,
    served: Served,
    *,
    replicas: Replicas | None = None,
    engine: Engine | None = None,
) -> tuple[Result, Trace]:
    """Problems that are played at once need the same `replicas`, which admit their branches."""
    settings, parts = workload.played_settings(), workload.prompt_parts()

    def run(search: Search) -> None:
        if isinstance(settings.method, Cpt):
            settings.method.play(
                search,
                _NumberedPool(
                    unrelated_vectors,
                    settings.method.pool.tau_dup,
                    settings.method.pool.keep_new_facts,
                ),
                parts,
            )
        elif isinstance(settings.method, DeepConf | Leap):
            settings.method.run(search)
        else:
            search.start_on(parts.board(()))
            advance(search)

    replicas = replicas or replicas_of(served)
    played = WorkloadEngine(workload, engine or HttpEngine(served.connection, served.facts.routes))
    model = architecture_of(settings.model)
    # A played token stands for many, so its random byte is no part of a character.
    chat = copy(served.chat)
    chat.unfinished_tokens = lambda tokens: 0  # type: ignore[method-assign]
    searcher = Searcher(settings, run, played, chat, Prompts(), model, served.context, 1, replicas)
    return searcher.solve(searcher.begin(Problem(id="workload", question="scripted"), 0))


def unrelated_vectors(texts: Sequence[str]) -> Vectors:
    """Only equal texts are similar."""
    return np.array([_direction(text) for text in texts], dtype=np.float32)


@lru_cache(maxsize=4096)
def _direction(text: str) -> Vectors:
    return np.random.default_rng(zlib.crc32(text.encode())).standard_normal(384).astype(np.float32)
