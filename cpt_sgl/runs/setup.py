"""Loading the model's files and connecting to the server: all that comes before the clock."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from cpt_sgl.client.http_engine import HttpEngine
from cpt_sgl.cost.formulas import Dimensions
from cpt_sgl.errors import CptError
from cpt_sgl.forecast.forecast import forecast
from cpt_sgl.methods.catalogue import method_of
from cpt_sgl.model.files import load_chat, load_config
from cpt_sgl.prompts import Prompts
from cpt_sgl.records import Environment, Problem
from cpt_sgl.runs.environment import describe_environment
from cpt_sgl.runs.resources import RunResources
from cpt_sgl.runs.servers import Servers
from cpt_sgl.runs.solver import ProblemSolver
from cpt_sgl.server.handshake import ServerFacts, shake_hands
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
    with servers.connect(settings) as connection:
        facts = shake_hands(connection, chat, settings, method.needs())
        served = facts.context_length or getattr(config, "max_position_embeddings", None)
        lengths = [length for length in (served, settings.model.context_length) if length]
        if not lengths:
            raise CptError("neither server nor model tells its context: set model.context_length")
        engine = HttpEngine(connection, facts.replicas)
        yield Setup(
            ProblemSolver(
                settings, coordinator, engine, chat, prompts, dimensions, min(lengths), concurrency
            ),
            describe_environment(connection.url, facts, concurrency),
            [*facts.warnings, *_pool_warnings(settings, facts, concurrency)],
        )


def _pool_warnings(settings: Settings, facts: ServerFacts, concurrency: int) -> Iterator[str]:
    per_replica = -(-concurrency // facts.replicas)
    needed = forecast(settings).peak_kv_tokens * per_replica
    if facts.kv_tokens is not None and facts.kv_tokens < needed:
        yield (
            f"The server's KV pool holds {facts.kv_tokens:,} tokens, and this run is estimated to "
            f"need {needed:,}; what is evicted must be computed again. Raise server.kv_tokens or "
            "server.tp_size, lower branches or concurrency, or compare layouts with `cpt estimate`."
        )
