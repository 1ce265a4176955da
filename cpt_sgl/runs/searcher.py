"""From a problem to its graded result and trace."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from pydantic import JsonValue, ValidationError

from cpt_sgl.backend.backend import Backend
from cpt_sgl.backend.dry_run import DryRun
from cpt_sgl.client.engine import Decoding, Engine
from cpt_sgl.client.replicas import Replicas
from cpt_sgl.client.session import Session
from cpt_sgl.cost.diagnosis import diagnose
from cpt_sgl.cost.flops import price
from cpt_sgl.cost.formulas import as_served
from cpt_sgl.cost.usage import kv_read_bytes, tokens_per_step, usage_of
from cpt_sgl.errors import CptError
from cpt_sgl.evaluation.grading import grade_result
from cpt_sgl.folder.probes import ProbeFolder
from cpt_sgl.methods.attempt import EarlyStopError
from cpt_sgl.methods.catalogue import method_of
from cpt_sgl.methods.method import Coordinator, Method
from cpt_sgl.model.architecture import Architecture
from cpt_sgl.model.chat import Chat
from cpt_sgl.model.thinking_format import unclosed_warnings, unknown_format_warnings
from cpt_sgl.prompts import Prompts
from cpt_sgl.records import (
    ProbeUse,
    Problem,
    Request,
    Result,
    Trace,
    count_broadcasts,
)
from cpt_sgl.runtime.speculation import Speculation, sampling_obstacles
from cpt_sgl.runtime.switches import NGRAM
from cpt_sgl.search.early_stop import Tally
from cpt_sgl.search.state import ProbeOutcome, Search
from cpt_sgl.search.votes import result_of
from cpt_sgl.server.drafts import refuse_with_drafts
from cpt_sgl.settings import TASKS_WITH_A_VOTE, SamplingSettings, Settings, describe_errors

# SGLang keeps a few positions of the context to itself.
CONTEXT_MARGIN = 8
# Behind a router, which cannot abort a request and report its tokens.
TOKENS_BETWEEN_STOPS = 256
# In a trial, a method may wait for an answer that never comes.
TRIAL_ROUNDS = 100


@dataclass(frozen=True)
class Searcher:
    settings: Settings
    coordinator: Coordinator
    engine: Engine
    chat: Chat
    prompts: Prompts
    architecture: Architecture
    context_length: int
    # Problems that share the server, counting those of a sweep's other jobs.
    concurrency: int = 1
    replicas: Replicas = field(default_factory=Replicas)
    # As the server reports them.
    server_flags: Mapping[str, JsonValue] = field(default_factory=dict)
    speculation: Speculation | None = None
    # Returns whether the server has forgotten the text from which it makes drafts.
    empty_the_trie: Callable[[], bool] | None = None
    probes: ProbeFolder | None = None

    @property
    def margin(self) -> int:
        """Returns the positions at the end of the context that no request may use."""
        return CONTEXT_MARGIN + (self.speculation.reserve if self.speculation else 0)

    def begin(self, problem: Problem, repeat: int) -> Search:
        """Returns a new search for the problem. Its clock starts now."""
        settings, limit = self.settings, self.context_length - self.margin
        has_a_trie = self.speculation is not None and self.speculation.may_have_a_trie
        shared_trie = has_a_trie and not (self.empty_the_trie and self.empty_the_trie())
        session = Session(self.engine, settings.seed, problem.id, repeat, replicas=self.replicas)
        tally = (
            Tally(settings)
            if settings.early_stop != "never" and problem.task in TASKS_WITH_A_VOTE
            else None
        )
        if tally is not None and not self.replicas.can_abort:
            session.longest_request = TOKENS_BETWEEN_STOPS
        backend = Backend(session, self.chat, settings.sampling.repetition_penalty, self._check)
        probe = self.probes.file_for(problem, repeat) if self.probes else None
        search = Search(
            problem,
            repeat,
            settings,
            session,
            backend,
            self.chat,
            self.prompts,
            limit,
            tally,
            probe,
        )
        search.outcome.shared_trie = shared_trie
        return search

    def for_a_trial(self) -> "Searcher":
        """Returns a searcher for dry runs, which take no room in the real KV pool."""
        return replace(self, replicas=Replicas(), empty_the_trie=None, probes=None)

    def check_early_stop(self, problem: Problem) -> None:
        """Raises CptError if the method is a researcher's, and does what `early_stop` breaks."""
        if self.settings.early_stop == "never" or not isinstance(method_of(self.settings), Method):
            return
        search = self.for_a_trial().begin(problem, 0)
        dry_run = DryRun(search.session, self.chat, most_rounds=TRIAL_ROUNDS)
        try:
            with search.session:
                self.coordinator(replace(search, backend=dry_run))
        except EarlyStopError:
            raise
        except CptError:
            pass  # The empty replies may be its cause, so it is left to the real run.

    def solve(self, search: Search) -> tuple[Result, Trace]:
        with search.session as session:
            self.coordinator(search)
            latency = session.ledger.latency()
        for branch in search.branches:
            if branch.running and session.has_stopped_early:
                branch.stop_early()
        problem, outcome, requests = search.problem, search.outcome, session.ledger.requests
        branches = [result_of(search, branch) for branch in search.every_branch]
        unknown = unknown_format_warnings([branch.text for branch in branches], self.chat.thinking)
        unclosed = unclosed_warnings(branches, outcome.began_thinking, self.chat.thinking)
        server = as_served(self.settings.server, self.architecture, self.server_flags)
        is_ngram = self.speculation is not None and self.speculation.algorithm == NGRAM
        diagnosis = diagnose(requests)
        concurrency = max(self.concurrency, outcome.probe.saved.concurrency if outcome.probe else 1)
        with_notes = sum(branch.has_notes for branch in search.every_branch)
        result = Result(
            id=problem.id,
            repeat=search.repeat,
            question=problem.question,
            gold=problem.answer,
            task=problem.task,
            thinking=outcome.began_thinking,
            thinking_format=self.chat.thinking,
            takes_answer_lines=search.dialogue.has_own_form,
            conclusion=outcome.conclusion,
            early_stop=self.settings.early_stop,
            voting=outcome.voting,
            branches=branches,
            usage=usage_of(requests),
            flops=price(requests, self.architecture, method_of(self.settings).estimator),
            kv_read_bytes=kv_read_bytes(requests, self.architecture, server),
            tokens_per_step=tokens_per_step(requests),
            shared_trie=outcome.shared_trie or (is_ngram and concurrency > 1),
            has_draft_model=self.speculation is not None and not is_ngram,
            latency=latency,
            concurrency=concurrency,
            broadcasts=count_broadcasts(outcome.steps) if outcome.steps else None,
            branches_with_notes=with_notes if outcome.steps else None,
            probe=self._priced(outcome.probe) if outcome.probe else None,
            warnings=[*outcome.warnings, *unknown, *unclosed, *session.warnings, *diagnosis],
        )
        # Other methods may take thousands of short steps, between which a branch sees nothing.
        marked = [b for b in search.every_branch if outcome.steps or b.parent is not None]
        trace = Trace(
            id=problem.id,
            repeat=search.repeat,
            steps=outcome.steps,
            notes=outcome.notes,
            refused=outcome.refused,
            insertions=[text for b in search.every_branch for text in b.inserted_text(self.chat)],
            chunks=[chunk for b in marked for chunk in b.chunk_offsets(self.chat)],
            unparsed=sorted(outcome.unparsed, key=lambda reply: (reply.step, reply.branch)),
            requests=requests,
            restoration=list(outcome.probe.restoration) if outcome.probe else [],
        )
        return grade_result(result), trace

    def _check(self, decoding: Decoding) -> None:
        """Raises CptError for a request of a researcher's program that the server would alter."""
        keys = SamplingSettings.model_fields.keys() - {"stop_tokens"}
        try:
            sampling = SamplingSettings(**{key: getattr(decoding, key) for key in keys})
        except ValidationError as error:
            raise CptError(f"sgl.gen: {describe_errors(error)}") from None
        if self.speculation is not None:
            refuse_with_drafts(sampling_obstacles(sampling, self.server_flags))
        if sampling.min_p and self.server_flags.get("enable_deterministic_inference"):
            raise CptError("sgl.gen: SGLang's deterministic mode cannot sample with min_p")

    def _priced(self, probe: ProbeOutcome) -> ProbeUse:
        def flops(requests: Sequence[Request]) -> float:
            return price(requests, self.architecture, "whole_chunks").exact.computed

        return ProbeUse(
            steps=probe.steps,
            seconds=probe.saved.seconds,
            flops=flops(probe.saved.requests),
            was_reused=probe.was_reused,
            has_joined_latency=probe.has_joined_latency,
            restore_flops=flops(probe.restoration),
            restore_seconds=probe.restore_seconds,
        )
