"""Loading the model's files and connecting to the server: all that comes before the clock."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

from cpt_sgl.client.cache_rules import CacheRules
from cpt_sgl.client.connection import Connection
from cpt_sgl.client.http_engine import HttpEngine
from cpt_sgl.client.replicas import Replicas
from cpt_sgl.client.session import Session
from cpt_sgl.errors import CptError
from cpt_sgl.evaluation import judge
from cpt_sgl.methods.catalogue import method_of
from cpt_sgl.model.architecture import Architecture
from cpt_sgl.model.files import load_chat, load_config, load_template
from cpt_sgl.model.template import Template
from cpt_sgl.prompts import Prompts
from cpt_sgl.records import Environment, Origin, Problem
from cpt_sgl.runs.environment import describe_environment
from cpt_sgl.runs.fidelity import fidelity_warnings
from cpt_sgl.runs.pool_fit import Demand, pool_warnings
from cpt_sgl.runs.process import allow_connections
from cpt_sgl.runs.resources import RunResources
from cpt_sgl.runs.searcher import Searcher
from cpt_sgl.runs.servers import Servers
from cpt_sgl.search.state import branch_decoding
from cpt_sgl.server.drafts import empty_the_trie
from cpt_sgl.server.facts import ServerFacts
from cpt_sgl.server.handshake import shake_hands
from cpt_sgl.server.probes import PROBE_TEXT
from cpt_sgl.server.rehearsal import SCOPE, rehearse
from cpt_sgl.settings import Settings

RECURRENT = (
    "This model has recurrent layers, whose state SGLang keeps only at intervals and for a limited "
    "number of sequences (--max-mamba-cache-size). A request recomputes from the last kept state, "
    "so forks and shared boards save less than `cpt estimate` shows. The counts remain true."
)


@dataclass(frozen=True)
class Setup:
    searcher: Searcher
    template: Template
    connection: Connection
    facts: ServerFacts
    environment: Environment
    origin: Origin
    other_warnings: list[str]
    pool_warnings: list[str]

    @property
    def warnings(self) -> list[str]:
        return self.other_warnings + self.pool_warnings


@contextmanager
def set_up(
    settings: Settings,
    problems: Sequence[Problem],
    servers: Servers,
    parallel_jobs: int = 1,
    questions: int = 0,
) -> Iterator[Setup]:
    """Loads the model's files and the method, connects to the server, and checks it.

    Without `problems`, any may come later, up to `questions` at once if that is given.
    """
    template = load_template(settings.model)
    chat, config = load_chat(settings.model, template), load_config(settings.model)
    model = Architecture.of(config)
    prompts = Prompts.of(settings)
    method = method_of(settings)
    decodings = method.decodings(branch_decoding(settings.sampling, chat))
    in_flight = min(settings.concurrency, len(problems) * settings.repeats or settings.concurrency)
    allow_connections(settings.branches * max(in_flight, questions))
    servers.start(settings)
    if settings.early_stop != "never" or not problems:
        judge.warm_up()
    resources = RunResources(problems)
    coordinator = method.load(resources)
    concurrency = in_flight * parallel_jobs
    with servers.connect(settings, parallel_jobs, questions) as connection:
        facts = shake_hands(connection, chat, settings, method.needs())
        context = _context(settings, facts.context_length, config.get("max_position_embeddings"))
        files = servers.fingerprint(settings.model, template.tokenizer.chat_template)
        origin = facts.origin.replace(**files._asdict(), context=context)
        # A service may outlive an update of the weights, and a run may not.
        engine = HttpEngine(connection, facts.routes, origin.weight_version if problems else None)
        state_interval = facts.state_interval if model.is_recurrent else 0
        rules = CacheRules(facts.page_size, model.has_windows, state_interval)
        rehearsal = Session(engine, replicas=Replicas(len(facts.routes)), name=SCOPE)
        head = (chat.encode(PROBE_TEXT) * facts.page_size * 16)[: 2 * facts.page_size + 16]
        rehearse(rehearsal, head, decodings, method.needs().grafts)
        # Jobs in other processes cannot share our budget, so each takes its part of the pool.
        pool = facts.kv_tokens and facts.kv_tokens // parallel_jobs
        replicas = Replicas(
            len(facts.routes),
            pool,
            rules,
            in_flight,
            can_abort=facts.can_abort,
            draft_slots=facts.speculation.reserve if facts.speculation else 0,
        )
        parts = (settings, coordinator, engine, chat, prompts, model, context)
        searcher = Searcher(*parts, concurrency, replicas, facts.flags, facts.speculation)
        if settings.server.url is None and problems and concurrency == 1:
            searcher = replace(searcher, empty_the_trie=partial(empty_the_trie, connection))
        if problems:
            searcher.check_early_stop(problems[0])
        demand = Demand.of(searcher, problems, questions or concurrency, len(facts.routes))
        warnings = [
            *resources.warnings,
            *fidelity_warnings(settings, prompts, problems),
            *chat.warnings(),
            *model.warnings(),
        ]
        if model.is_recurrent:
            warnings.append(RECURRENT)
        yield Setup(
            searcher,
            template,
            connection,
            facts,
            describe_environment(connection.url, facts, concurrency),
            origin,
            [*warnings, *facts.warnings],
            pool_warnings(demand, facts, questions),
        )


def _context(settings: Settings, of_the_server: int | None, of_the_model: int | None) -> int:
    """Returns the run's context. Raises CptError if the server would cut its branches short."""
    wanted = settings.model.context_length or of_the_model
    if of_the_server and of_the_server < min(settings.max_tokens, wanted or settings.max_tokens):
        raise CptError(
            f"the server's context of {of_the_server:,} tokens would cut branches off before "
            f"max_tokens={settings.max_tokens}. Launch it with a longer one, or accept that with "
            f"model.context_length={of_the_server}."
        )
    lengths = (of_the_server or of_the_model, settings.model.context_length)
    if not any(lengths):
        raise CptError("neither server nor model tells its context: set model.context_length")
    return min(length for length in lengths if length)
