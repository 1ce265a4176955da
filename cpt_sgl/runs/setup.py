"""Loading the model's files and connecting to the server: all that comes before the clock."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from cpt_sgl.client.http_engine import HttpEngine
from cpt_sgl.client.replicas import Replicas
from cpt_sgl.cost.diagnosis import MORE_ROOM
from cpt_sgl.cost.formulas import Dimensions
from cpt_sgl.errors import CptError
from cpt_sgl.forecast.forecast import needed_kv_tokens
from cpt_sgl.methods.catalogue import method_of
from cpt_sgl.model.files import load_chat, load_config
from cpt_sgl.prompts import Prompts
from cpt_sgl.records import Environment, Problem
from cpt_sgl.runs.environment import describe_environment
from cpt_sgl.runs.resources import RunResources
from cpt_sgl.runs.servers import Servers
from cpt_sgl.runs.solver import ProblemSolver
from cpt_sgl.server.facts import ServerFacts
from cpt_sgl.server.handshake import shake_hands
from cpt_sgl.settings import Settings


@dataclass(frozen=True)
class Setup:
    solver: ProblemSolver
    environment: Environment
    warnings: list[str]


@contextmanager
def set_up(
    settings: Settings, problems: Sequence[Problem], servers: Servers, parallel_jobs: int = 1
) -> Iterator[Setup]:
    chat, config = load_chat(settings.model), load_config(settings.model)
    dimensions, prompts = Dimensions.of(config), Prompts(settings.prompts_dir)
    servers.start(settings)
    method = method_of(settings)
    coordinator = method.load(RunResources(problems))
    concurrency = min(settings.concurrency, len(problems) * settings.repeats) * parallel_jobs
    with servers.connect(settings, parallel_jobs) as connection:
        facts = shake_hands(connection, chat, settings, method.needs())
        served = facts.context_length or getattr(config, "max_position_embeddings", None)
        lengths = [length for length in (served, settings.model.context_length) if length]
        if not lengths:
            raise CptError("neither server nor model tells its context: set model.context_length")
        engine = HttpEngine(connection, facts.routes)
        # Jobs in other processes cannot share our budget, so each takes its part of the pool.
        pool = facts.kv_tokens and facts.kv_tokens // parallel_jobs
        replicas = Replicas(len(facts.routes), pool, facts.page_size, concurrency // parallel_jobs)
        yield Setup(
            ProblemSolver(
                settings,
                coordinator,
                engine,
                chat,
                prompts,
                dimensions,
                min(lengths),
                concurrency,
                replicas,
            ),
            describe_environment(connection.url, facts, concurrency),
            [*facts.warnings, *_pool_warnings(settings, facts, concurrency)],
        )


def _pool_warnings(settings: Settings, facts: ServerFacts, concurrency: int) -> Iterator[str]:
    if facts.kv_tokens is None:
        if len(facts.routes) > 1:
            yield (
                "The router hides its workers' KV pools, so all branches start at once, and a "
                "small pool loses the saving. Set server.kv_tokens to a worker's pool."
            )
        return
    needed = needed_kv_tokens(settings, concurrency, len(facts.routes))
    if max(facts.kv_tokens, facts.host_tokens) < needed:
        host = f" and its host cache {facts.host_tokens:,}" if facts.host_tokens else ""
        yield (
            f"The server's KV pool holds {facts.kv_tokens:,} tokens{host}, and this run is "
            f"estimated to need {needed:,}. Branches will take turns, and what is evicted "
            f"meanwhile is computed again. {MORE_ROOM}"
        )
