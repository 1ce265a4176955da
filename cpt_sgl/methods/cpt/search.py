"""The K branches of a CPT run, and what the coordinator can do with them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

from cpt_sgl.blackboard import notes
from cpt_sgl.blackboard.layouts import Delivery
from cpt_sgl.blackboard.notes import Draft
from cpt_sgl.client.engine import Decoding, Grafts, Prompt, Tokens
from cpt_sgl.methods.branch import Branch
from cpt_sgl.methods.cpt.extractors import EXTRACTORS
from cpt_sgl.methods.cpt.round import Report, Round
from cpt_sgl.methods.cpt.wording import Wording
from cpt_sgl.methods.job import Job
from cpt_sgl.programs import Fork, run_aside, run_lanes
from cpt_sgl.records import Broadcast, Note
from cpt_sgl.settings import CptSettings

WARM = Decoding(max_tokens=0)


class Search:
    def __init__(self, job: Job, method: CptSettings, wording: Wording) -> None:
        self._job, self._method, self._wording = job, method, wording
        self._extractor = EXTRACTORS[method.extractor](wording, job.chat)
        self._step = 0
        self._written: dict[int, list[Draft]] = defaultdict(list)
        head = self._extractor.board.around(())
        self.branches = job.start_branches(head)
        self._grafts = Grafts(len(head)) if method.layout == "splice" else None
        for branch in self.branches:
            branch.grafts = self._grafts
        # To be computed once, before the next fork.
        self._shared: Tokens | None = head

    def running(self) -> list[Branch]:
        return [branch for branch in self.branches if branch.running]

    def listeners(self) -> list[int]:
        """A branch that has closed its thinking finishes with the context that it has."""
        return [branch.index for branch in self.running() if not branch.closed_thinking]

    def broadcast(self, deliveries: Sequence[Delivery], pool: Sequence[Note]) -> list[Broadcast]:
        return [self._deliver(delivery, pool) for delivery in deliveries if delivery.branches]

    @contextmanager
    def advance(self, steps: float) -> Iterator[Iterator[Report]]:
        """Run up to `steps` steps in the background, and give their reports in order."""
        session, chunk, running = self._job.session, self._method.step_tokens, self.running()
        count = int(min(steps, self._job.settings.max_tokens // chunk + 1))
        think = partial(self._job.think, most=chunk)
        round_ = Round(running, range(self._step, self._step + count), think, self._extract)
        if self._step == 0 and self._extractor.shared and len(running) > 1:
            run_aside(session, Prompt(self._extractor.shared, "extraction_warmup"), WARM)

        def run() -> None:
            try:
                lanes = [partial(round_.lane, branch) for branch in running]
                run_lanes(session, lanes, self._take_shared())
            except BaseException as error:
                session.cancel(error)
                raise
            finally:
                for branch in running:
                    round_.retire(branch.index)

        with ThreadPoolExecutor(1) as background:
            work = background.submit(run)
            try:
                yield self._counting(round_.reports())
                work.result()
            except BaseException as error:
                session.cancel(error)
                raise

    def run_free(self) -> Report:
        def finish(branch: Branch, fork: Fork) -> None:
            self._job.think(fork, branch, self._step)

        running = self.running()
        before = sum(branch.generated for branch in running)
        lanes = [partial(finish, branch) for branch in running]
        run_lanes(self._job.session, lanes, self._take_shared())
        return Report(len(running), sum(branch.generated for branch in running) - before)

    def _counting(self, reports: Iterator[Report]) -> Iterator[Report]:
        for report in reports:
            yield report
            self._step += 1

    def _take_shared(self) -> Prompt | None:
        tokens, self._shared = self._shared, None
        return None if tokens is None else Prompt(tokens, "warmup", self._step, None, self._grafts)

    def _extract(self, branch: Branch, step: int) -> list[Draft] | None:
        """None if the context has no room for it."""
        settings, sampling = self._method.extraction, self._job.settings.sampling
        prompt = self._extractor.request(branch, self._written[branch.index], step)
        room = min(settings.max_tokens, self._job.context_limit - len(prompt.tokens))
        if room <= 0:
            return None
        decoding = Decoding(
            room,
            settings.temperature,
            sampling.top_p,
            sampling.top_k,
            stop=None if settings.constrained else notes.WRITE_CLOSE,
            regex=notes.GRAMMAR if settings.constrained else None,
        )
        reply = run_aside(self._job.session, prompt, decoding)
        drafts = notes.parse(reply.text, cut_off=not reply.stopped)
        self._written[branch.index] += drafts
        return drafts

    def _deliver(self, delivery: Delivery, pool: Sequence[Note]) -> Broadcast:
        branches = [self.branches[index] for index in delivery.branches]
        drafts = [Draft(pool[index].kind, pool[index].text) for index in delivery.notes]
        wording, is_prefix = self._wording, delivery.placement == "prefix"
        if is_prefix:
            taken = len(self._extractor.board.around(())) + max(len(b.body) for b in branches)
        else:
            taken = len(wording.delivery.around(wording.lead_in)) + max(b.length for b in branches)
        dropped = len(drafts) - wording.newest_that_fit(drafts, self._room(branches) - taken)
        lines = wording.lines(drafts[dropped:])
        if is_prefix:
            self._replace_board(branches, self._extractor.board.around(lines))
        elif dropped < len(drafts):
            self._append(branches, wording.delivery.around(lines), delivery.placement == "graft")
        return Broadcast(
            placement="prefix" if is_prefix else "inline",
            branches=list(delivery.branches),
            notes=list(delivery.notes[dropped:]),
            trimmed=dropped,
        )

    def _room(self, branches: Sequence[Branch]) -> int:
        """The context, less what the coming step needs."""
        budget = self._job.settings.max_tokens - min(branch.generated for branch in branches)
        extraction = self._extractor.overhead + self._method.extraction.max_tokens
        return self._job.context_limit - min(self._method.step_tokens, budget) - extraction

    def _replace_board(self, branches: Sequence[Branch], head: Tokens) -> None:
        if len(branches) > 1 and branches[0].head != head:
            self._shared = head
        for branch in branches:
            branch.head = head

    def _append(self, branches: Sequence[Branch], block: Tokens, graft: bool) -> None:
        if graft:
            self._prepare_graft(branches, block)
        for branch in branches:
            if graft and branch.grafts is not None:
                span = (branch.length, branch.length + len(block))
                branch.grafts = Grafts(branch.grafts.source, (*branch.grafts.spans, span))
            branch.insert(block + self._wording.lead_in)

    def _prepare_graft(self, branches: Sequence[Branch], block: Tokens) -> None:
        """Cache the notes once, and each history up to its very last token."""

        def warm(prompt: Prompt, fork: Fork) -> None:
            fork.generate(prompt, WARM)

        held = self._job.session.ledger.held
        histories = [branch.prompt("warmup", self._step) for branch in branches]
        # An extraction on a fork has already computed that token.
        prompts = [p for p in histories if held(p.tokens, p.branch) < len(p.tokens)]
        prompts.append(Prompt(branches[0].head + block, "warmup", self._step, None, self._grafts))
        run_lanes(self._job.session, [partial(warm, prompt) for prompt in prompts])
