"""What a run folder holds. docs/run-folder.md is the schema in prose.

Released folders must keep opening: a new field needs a default, and anything else needs a new
FORMAT_VERSION with a migration.
"""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, JsonValue, computed_field

from cpt_sgl import standing
from cpt_sgl.settings import EarlyStop, Task, VoteName
from cpt_sgl.standing import Doubt, Standing, marked, standing_of
from cpt_sgl.text.thinking import ThinkingFormat

FORMAT_VERSION = 1
# In `graded_by`: the grades came from a file.
OUTSIDE = "an outside evaluator"

FinishReason = Literal[
    "stop", "length", "context", "low_confidence", "consensus", "early_stop", "stopped"
]
Purpose = Literal["warmup", "sampling", "extraction_warmup", "extraction", "summary", "answer"]
EXTRACTION: tuple[Purpose, ...] = ("extraction", "extraction_warmup", "summary")
Phase = Literal["probe", "broadcast", "free_run"]
NoteKind = Literal["insight", "pitfall"]
Cost = Literal["flops", "kv_read_bytes", "latency"]


class Record(BaseModel):
    model_config = ConfigDict(frozen=True)

    def replace(self, **changes: object) -> Self:
        return self.model_copy(update=changes)


class Problem(Record):
    id: str
    question: str
    answer: str | None = None
    task: Task = "math"

    @property
    def key(self) -> str:
        return problem_key(self.id, self.question)


def problem_key(name: str, question: str) -> str:
    """Returns a key that is equal for equal questions, since those are one problem."""
    return hashlib.sha256(" ".join(question.split()).encode()).hexdigest() if question else name


class Usage(Record):
    """The server's counts, summed over every request, warm-ups too."""

    prompt_tokens: int = 0
    cached_tokens: int = 0
    completion_tokens: int = 0
    requests: int = 0
    retractions: int = 0
    retries: int = 0
    graft_fallbacks: int = 0
    # The part of `cached_tokens` that came from the host cache.
    host_tokens: int = 0
    # Requests that waited for room in the KV pool.
    waits: int = 0
    # Tokens that speculative decoding proposed, whether or not they were accepted.
    drafts: int = 0

    @property
    def hit_rate(self) -> float | None:
        return self.cached_tokens / self.prompt_tokens if self.prompt_tokens else None


class Priced(Record):
    """FLOPs under one formula."""

    # What the server computed, given its cache hits: decode + prefill + extraction.
    computed: float
    decode: float
    prefill: float
    extraction: float
    saved_by_cache: float
    # The paper's estimator for the method, which takes no notice of real hits.
    estimator: float
    estimator_extraction: float
    # The part of `computed` that a cache that never evicts would have saved, and how much of that
    # is in `extraction`; the rest is in `prefill`. None where a folder did not record it.
    lost_to_eviction: float | None = None
    lost_in_extraction: float | None = None


class Flops(Record):
    exact: Priced
    paper: Priced


class Latency(Record):
    """Seconds. The parts sum to the total: overlapping time counts for the first part listed."""

    total: float
    sampling: float
    extraction: float
    deduplication: float
    other: float


class Confidence(Record):
    mean: float
    tail: float
    lowest: float
    bottom: float


class BranchResult(Record):
    # The branch's own words, without delivered notes or comments.
    text: str
    tokens: int
    finish_reason: FinishReason
    answer: str | None = None
    correct: bool | None = None
    # From 0 to 1, if the result has `graded_by`. `correct` then says whether it is 1.
    score: float | None = None
    # The answer hit the grader's time or memory limit, and counts as wrong.
    grading_limit: bool = False
    # The method threw it away: it has no vote and no part in Pass@k.
    discarded: bool = False
    confidence: Confidence | None = None
    # A method may start new branches when the earlier ones have ended. Only the last ones vote.
    generation: int = 0
    # Only under `cpt api`: what a fork boxed when the reply had no box, and whether a stop word
    # cut the reply short.
    asked_answer: str | None = None
    cut_by_a_stop: bool = False
    # For a fork: its parent, and the part of `tokens` that the parent wrote.
    forked_from: int | None = None
    inherited_tokens: int = 0


class Vote(Record):
    """A group of equivalent answers."""

    answer: str
    weight: float
    branches: list[int]


class Ballot(Record):
    """The outcome of one of DeepConf's ways of voting."""

    name: VoteName
    answer: str | None = None
    correct: bool | None = None


class Voting(Record):
    """How the headline answer is chosen."""

    rule: VoteName = "majority"
    filter_percent: float = 10


class Conclusion(Record):
    """What a method handed in, in place of the vote: an answer, or the branch that has it."""

    answer: str | None = None
    branch: int | None = None
    # Of `answer`, by the user's scorer.
    score: float | None = None


class Graded(Record):
    """The part of a result that grading reads and writes."""

    id: str
    repeat: int
    question: str
    gold: str | None
    task: Task = "math"
    # The prompt opened a thinking block, so only text after its end can hold an answer.
    thinking: bool = False
    # None: any of the common formats.
    thinking_format: ThinkingFormat | None = None
    # It was a chat of `cpt api`, in which `C) Paris` is C even if no options are known.
    takes_answer_lines: bool = False
    answer: str | None = None
    correct: bool | None = None
    # The user's scorer, or OUTSIDE. Our own grading then leaves the branches' scores as they are.
    graded_by: str | None = None
    # Of `answer`, with `graded_by`.
    score: float | None = None
    # Why `graded_by` has given no scores.
    scoring_error: str | None = None
    early_stop: EarlyStop = "never"
    conclusion: Conclusion | None = None
    voting: Voting = Voting()
    votes: list[Vote] = []
    ballots: list[Ballot] = []
    branches: list[BranchResult]


class ProbeUse(Record):
    """The probe phase of a result under `share_probe`. The result's costs include it."""

    steps: int
    seconds: float
    # Computed given the cache hits, by the exact formula.
    flops: float
    # An earlier job did this work, and this result went on from its record.
    was_reused: bool
    # The latency is the sum of two parts, and was not measured in one go as for a run alone.
    has_joined_latency: bool
    # The cost of putting the probe's KV back into the cache. No other figure includes it.
    restore_flops: float = 0
    restore_seconds: float = 0


class Result(Graded):
    """One problem in one repeat: a line of results.jsonl."""

    usage: Usage
    flops: Flops
    # KV read by decode steps. None for an old result whose trace or model config is missing.
    kv_read_bytes: int | None = None
    # With speculative decoding: the tokens that a request got from one decode step, on average.
    tokens_per_step: float | None = None
    # Its drafts could come from the text of other problems or repeats, which flatters its costs.
    shared_trie: bool = False
    # Another model made its drafts.
    has_draft_model: bool = False
    latency: Latency
    # How many problems the run was set to solve at once; above 1, latency is not comparable.
    concurrency: int = 1
    # Steps in which notes were delivered. None for methods other than CPT, or if not recorded.
    broadcasts: int | None = None
    # The branches that were ever given a note. None as for `broadcasts`.
    branches_with_notes: int | None = None
    probe: ProbeUse | None = None
    warnings: list[str] = []

    @property
    def doubts(self) -> dict[Cost, list[Doubt]]:
        """Returns why each cost is not exactly that of this problem alone."""
        found: dict[Cost, list[Doubt]] = {"flops": [], "kv_read_bytes": [], "latency": []}
        counted: tuple[Cost, ...] = ("flops", "kv_read_bytes")
        for applies, doubt, costs in (
            (self.usage.retractions, standing.RETRACTIONS, counted[:1]),
            (self.usage.retries, standing.RETRIES, counted),
            (self.has_draft_model, standing.DRAFT_MODEL, counted),
            (self.shared_trie, standing.SHARED_TRIE, tuple(found)),
            (self.concurrency > 1, standing.SHARED_SERVER, ("latency",)),
        ):
            for cost in costs if applies else ():
                found[cost].append(doubt)
        return found

    @computed_field  # type: ignore[prop-decorator]
    @property
    def standings(self) -> dict[Cost, Standing]:
        return {cost: standing_of(doubts) for cost, doubts in self.doubts.items()}


class Request(Record):
    """One answered request. Times are seconds since the problem began."""

    purpose: Purpose
    step: int
    branch: int | None
    replica: int = 0
    prompt_tokens: int
    cached_tokens: int
    host_tokens: int = 0
    completion_tokens: int
    # A lower bound on `cached_tokens`, had nothing been evicted.
    expected_cached_tokens: int = 0
    retractions: int = 0
    # The cause of each attempt that failed before this answer.
    retries: list[str] = []
    # The server gave this attempt up. Its tokens were computed, and are in no branch.
    aborted: bool = False
    # Spans of notes that were to be grafted and were prefilled instead.
    graft_fallbacks: int = 0
    # For room in the KV pool, before `started`.
    waited: float = 0
    started: float
    ended: float
    # With speculative decoding: the model's steps, and the draft tokens that they checked.
    verify_steps: int = 0
    drafts: int = 0

    @property
    def decode_steps(self) -> int:
        return self.verify_steps or max(0, self.completion_tokens - 1)


class Note(Record):
    """An extracted note. Notes refer to each other by their index in `Trace.notes`."""

    kind: NoteKind
    text: str
    branch: int
    step: int
    # None for a note that was admitted to the pool.
    merged_into: int | None = None
    # Cosine similarity to the nearest note in the pool at the time, if there was one.
    similarity: float | None = None
    # It is a duplicate, and the pool shows it in place of its longer twin from here on.
    replaces: bool = False
    # False if it was admitted for a new fact, though the paper's rule takes it for a duplicate.
    is_counted: bool = True


def pooled_notes(notes: Sequence[Note]) -> list[Note]:
    """Returns what the pool of notes showed at its end, given all the notes of a trace."""
    places: dict[int, Note] = {}
    for index, note in enumerate(notes):
        if note.merged_into is None:
            places[index] = note
        elif note.replaces:
            places[note.merged_into] = note
    return list(places.values())


class Broadcast(Record):
    """Notes that the listed branches were given at the start of a step."""

    placement: Literal["prefix", "inline"]
    branches: list[int]
    notes: list[int]
    # Notes left out because the context had no room.
    trimmed: int = 0


class Step(Record):
    index: int
    phase: Phase
    running: int
    generated_tokens: int
    broadcasts: list[Broadcast] = []
    # None where nothing was extracted: the free run, and mostly the last branch's last step.
    admitted: int | None = None
    duplicates: int | None = None
    # The part of `admitted` that the schedule does not count: see `Note.is_counted`.
    uncounted: int = 0
    # The part of `duplicates` in which a branch repeats itself.
    own_repeats: int | None = None
    # Only in steps where the schedule compared a window with the first.
    gain_ratio: float | None = None
    skipped_extractions: int = 0


def count_broadcasts(steps: Sequence[Step]) -> int:
    """Steps in which some branch was given a note."""
    return sum(any(sent.notes for sent in step.broadcasts) for step in steps)


def count_branches_with_notes(steps: Sequence[Step]) -> int:
    sent = (each for step in steps for each in step.broadcasts if each.notes)
    return len({branch for each in sent for branch in each.branches})


class Insertion(Record):
    """Text put into a branch's stream, after `offset` characters of its own text."""

    branch: int
    offset: int
    text: str


class Chunk(Record):
    """What a branch wrote in a step begins after `offset` characters of its own text."""

    branch: int
    step: int
    offset: int


class UnparsedReply(Record):
    """An extraction that held text, and no note."""

    branch: int
    step: int
    text: str


class Trace(Record):
    """How one result came about. Only CPT has steps."""

    id: str
    repeat: int
    steps: list[Step] = []
    notes: list[Note] = []
    # Those that a method's `review` kept out of the pool. They are not among `notes`.
    refused: list[Note] = []
    insertions: list[Insertion] = []
    chunks: list[Chunk] = []
    unparsed: list[UnparsedReply] = []
    requests: list[Request] = []
    # The requests that restored a shared probe's KV. They are not among `requests`.
    restoration: list[Request] = []


class SavedReply(Record):
    tokens: tuple[int, ...]
    text: str
    stopped: bool


class SavedProbe(Record):
    """The probe phase of one problem in one repeat, from which other jobs go on."""

    # By a digest of the request.
    replies: dict[str, SavedReply]
    requests: list[Request]
    # The start and end of each deduplication, and the end of the probe, on the problem's clock.
    deduplication: list[tuple[float, float]]
    seconds: float
    warnings: list[str]
    # The problems that shared the server while it was made.
    concurrency: int = 1


class Estimate(Record):
    """A mean with its 95% interval, which is None where it is undefined."""

    mean: float
    low: float | None = None
    high: float | None = None
    standing: Standing = "exact"
    # Why it is not exact.
    causes: tuple[str, ...] = ()

    def with_doubts(self, doubts: Iterable[Doubt]) -> "Estimate":
        distinct = sorted(set(doubts))
        causes = tuple(dict.fromkeys(doubt.cause for doubt in distinct))
        return self.replace(standing=standing_of(distinct), causes=causes)

    def marked_mean(self, show: Callable[[float], str]) -> str:
        return marked(show(self.mean), self.standing)


def footnotes(estimates: Iterable[Estimate | None]) -> list[str]:
    """Explains the marks of those that are not exact."""
    causes: dict[Standing, dict[str, None]] = {}
    for each in estimates:
        if each is not None and each.standing != "exact":
            causes.setdefault(each.standing, {}).update(dict.fromkeys(each.causes))
    return [marked(f"{kind}: {'; '.join(own)}.", kind) for kind, own in causes.items()]


class ProbeTotals(Record):
    """Sums over the results of a run under `share_probe`."""

    reused: int
    joined_latencies: int
    # The part of the results' FLOPs that another job computed.
    reused_flops: float
    restore_flops: float
    restore_seconds: float


class Metrics(Record):
    """Means per problem. Accuracies are shares, and None without gold answers."""

    problems: int
    results: int
    pass_at_1: Estimate | None = None
    pass_at_k: dict[int, Estimate] = {}
    majority_vote: Estimate | None = None
    ballots: dict[str, Estimate] = {}
    generated_tokens: Estimate | None = None
    cut_off: Estimate | None = None
    had_broadcast: Estimate | None = None
    # The share of branches.
    got_a_note: Estimate | None = None
    latency: Estimate | None = None
    # Computed given the cache hits, by the exact formula.
    flops: Estimate | None = None
    # The paper's estimator, by the paper's formula.
    paper_flops: Estimate | None = None
    kv_read_bytes: Estimate | None = None
    tokens_per_step: Estimate | None = None
    probes: ProbeTotals | None = None
    grading_limits: int = 0
    # Results without the scores that the others have, or whose scorer failed.
    unscored: int = 0


class Environment(Record):
    """Where a run, or a resumed part of it, took place."""

    started: str
    # When it last finished a problem.
    ended: str | None = None
    versions: dict[str, str]
    # Of the machine that ran the coordinator, which is the server's if `server_is_local`.
    cpu: str
    cores: int
    gpus: list[str]
    server_is_local: bool
    # The server's host and port.
    server: str | None = None
    server_flags: dict[str, JsonValue]
    replicas: int = 1
    # The tokens that the server checked in a speculative step; 0 without speculation.
    drafts: int = 0
    concurrency: int

    @property
    def decode_backend(self) -> str | None:
        flags = self.server_flags
        name = flags.get("decode_attention_backend") or flags.get("attention_backend")
        return str(name) if name else None


class Origin(Record):
    """The model that wrote a run's tokens. None is unknown, as behind a router."""

    # As the server names it.
    served_as: str | None = None
    # Nothing showed that this is the configured model, but `server.confirm_model` said so.
    is_users_word: bool = False
    has_dummy_weights: bool = False
    # Digests of the config with the chat template, and of a sample of the weights' files.
    config: str | None = None
    weights: str | None = None
    # Of a model on the hub.
    commit: str | None = None
    weight_version: str | None = None
    # The server's flags that round the model's numbers.
    precision: dict[str, str] = {}
    context: int | None = None

    def differences(self, other: "Origin") -> dict[str, tuple[object, object]]:
        """Returns both values of all that is known of both, and differs."""
        ours, theirs = self._comparable(), other._comparable()
        if "weights" in ours and "weights" in theirs:
            # A commit may change no more than the model's card.
            ours.pop("commit", None)
        common = [name for name in ours if name in theirs]
        return {name: (ours[name], theirs[name]) for name in common if ours[name] != theirs[name]}

    def _comparable(self) -> dict[str, object]:
        values = {
            "served model": self.served_as if self.is_users_word else None,
            "dummy weights": self.has_dummy_weights,
            "weights": self.weights,
            "commit": self.commit,
            "config or chat template": self.config,
            "weight_version": self.weight_version,
            **self.precision,
            "context": self.context,
        }
        return {name: value for name, value in values.items() if value is not None}


class Failure(Record):
    id: str
    repeat: int
    error: str


class PromptTexts(Record):
    """Each prompt by its name, and the user's own chat template under `model.chat_template`."""

    texts: dict[str, str]


class Summary(Record):
    format_version: int = FORMAT_VERSION
    planned: int
    finished: int
    failures: list[Failure] = []
    metrics: Metrics | None = None
    usage: Usage = Usage()
    warnings: list[str] = []
    environments: list[Environment] = []
    # None until a server has been met.
    origin: Origin | None = None
    # Digest of each prompt text in use, so that resume notices an edited prompt.
    prompts: dict[str, str] = {}
