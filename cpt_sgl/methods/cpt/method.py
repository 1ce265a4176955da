"""CPT's settings, and how its parts are put together for a problem."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from random import Random

from cpt_sgl.blackboard.layouts import LAYOUTS, Layout, Sampler
from cpt_sgl.blackboard.pool import Embed, Pool
from cpt_sgl.blackboard.schedule import Schedule, ScheduleSettings
from cpt_sgl.client.engine import Decoding
from cpt_sgl.extensions import choices
from cpt_sgl.methods.cpt.broadcast import Broadcaster
from cpt_sgl.methods.cpt.coordinator import Review, coordinate
from cpt_sgl.methods.cpt.probe import SharedProbe
from cpt_sgl.methods.cpt.verbatim import made_verbatim
from cpt_sgl.methods.cpt.warnings import search_warnings
from cpt_sgl.methods.method import BaseMethod, Coordinator, Resources
from cpt_sgl.search.extraction import ExtractionSettings, NoteTaker
from cpt_sgl.search.extractors import EXTRACTORS, Extractor
from cpt_sgl.search.prompt_parts import PromptParts, prompt_parts
from cpt_sgl.search.round import StepRules
from cpt_sgl.search.state import Search
from cpt_sgl.server.needs import Needs
from cpt_sgl.settings import Count, PositiveShare, Section


class PoolSettings(Section):
    embedder: str
    device: str
    tau_dup: PositiveShare
    keep_new_facts: bool = True
    merge_substrings: bool = False
    keep_shorter: bool = False


class Cpt(BaseMethod):
    estimator = "whole_chunks"

    layout: choices.Choice
    extractor: choices.Choice
    step_tokens: Count
    board_size: Count
    overlap: bool
    react: bool = False
    rewrite_reply: bool = False
    verbatim: bool = False
    schedule: ScheduleSettings
    extraction: ExtractionSettings
    pool: PoolSettings

    @property
    def variant(self) -> str:
        return f"{choices.spell(self.layout)} + {choices.spell(self.extractor)}"

    @property
    def label(self) -> str:
        return f"{'authors' if self.has_authors_rules else 'cpt'} {self.variant}"

    @property
    def has_authors_rules(self) -> bool:
        """Tells whether all the rules of conf/method/authors.yaml are on."""
        schedule, extraction, pool = self.schedule, self.extraction, self.pool
        return all(
            [
                self.rewrite_reply and self.verbatim,
                schedule.rolling and schedule.plain_ratio and schedule.last_board,
                extraction.last_step and extraction.parser == "authors",
                pool.merge_substrings and pool.keep_shorter and not pool.keep_new_facts,
            ]
        )

    @property
    def free_keys(self) -> tuple[str, ...]:
        return ("overlap", "pool.device")

    def needs(self) -> Needs:
        self._new_extractor()  # So that a wrong choice is refused before any work.
        return Needs(grafts=self._new_layout().grafts)

    def decodings(self, branch: Decoding) -> list[Decoding]:
        return [branch, self.extraction.decoding(branch)]

    def chunk_tokens(self) -> int:
        return self.step_tokens

    def load(self, resources: Resources) -> Coordinator:
        embed = resources.embedder(self.pool.embedder, self.pool.device)
        return lambda search: self.play(search, self.new_pool(embed), self.parts_for(search))

    def parts_for(self, search: Search) -> PromptParts:
        parts = prompt_parts(search, self.extraction.constrained, self.react)
        return made_verbatim(parts, search) if self.verbatim else parts

    def new_pool(self, embed: Embed) -> Pool:
        keys = self.pool
        return Pool(
            embed,
            keys.tau_dup,
            keys.keep_new_facts,
            substrings="last" if keys.merge_substrings else "never",
            keep_shorter=keys.keep_shorter,
        )

    def play(self, search: Search, pool: Pool, parts: PromptParts) -> None:
        for _ in self.in_rounds(search, pool, parts):
            pass

    def in_rounds(
        self, search: Search, pool: Pool, parts: PromptParts, review: Review | None = None
    ) -> Iterator[int]:
        schedule = Schedule(self.schedule, self.step_tokens)
        if search.probe_file is None:
            rules, broadcaster = self.start(search, parts, pool)
        else:
            probe = SharedProbe(search, search.probe_file, is_silent=not self.schedule.enabled)
            rules, broadcaster = self._start_with(probe, search, pool, parts, schedule)
        yield from coordinate(search, pool, schedule, broadcaster, rules, self.overlap, review)
        search.outcome.warnings += search_warnings(
            search.outcome, self.schedule, search.session.has_stopped_early
        )

    def start(
        self, search: Search, parts: PromptParts, pool: Pool
    ) -> tuple[StepRules, Broadcaster]:
        """Starts the branches."""
        notes = NoteTaker(search, parts, self._new_extractor, self.extraction, pool)
        layout, sampler = self._new_layout(), self._new_sampler(search)
        broadcaster = Broadcaster(
            search, parts, layout, sampler, notes.board, self.step_tokens, notes.room
        )
        broadcaster.start_branches()
        notes.warm_up()
        return StepRules(self.step_tokens, notes, self.rewrite_reply), broadcaster

    def _start_with(
        self, probe: SharedProbe, search: Search, pool: Pool, parts: PromptParts, schedule: Schedule
    ) -> tuple[StepRules, Broadcaster]:
        """Starts the branches, and takes them and `schedule` to the end of the shared probe."""
        # For a job that never broadcasts, the probe ends where it does for the others.
        probing = Schedule(self.schedule.replace(enabled=True), self.step_tokens)
        with probe.taped():
            rules, broadcaster = self.start(search, parts, pool)
            for _ in coordinate(search, pool, probing, broadcaster, rules, self.overlap):
                if probing.phase != "probe":
                    break
        for step in search.outcome.steps:
            if step.admitted is not None:
                schedule.observe(step.admitted - step.uncounted)
        # A broadcast to copies of the branches shows how much of their KV will stay in use.
        trial = replace(search, branches=[copy(branch) for branch in search.branches])
        if schedule.phase == "broadcast":
            layout, sampler = self._new_layout(), self._new_sampler(search)
            twin = replace(broadcaster, search=trial, layout=layout, sampler=sampler)
            twin.broadcast(pool.notes, pool.shown)
        probe.restore(trial.running())
        return rules, broadcaster

    def _new_sampler(self, search: Search) -> Sampler:
        return Sampler(self.board_size, Random(search.session.seed("board")))

    def _new_layout(self) -> Layout:
        return choices.build("method.layout", self.layout, Layout, LAYOUTS)

    def _new_extractor(self) -> Extractor:
        return choices.build("method.extractor", self.extractor, Extractor, EXTRACTORS)
