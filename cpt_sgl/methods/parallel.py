"""Independent sampling, optionally with notes from an earlier run in the first prompt."""

from collections.abc import Sequence
from random import Random

from cpt_sgl.blackboard.notes import Draft
from cpt_sgl.methods.method import BaseMethod, Coordinator, Resources
from cpt_sgl.methods.rounds import advance
from cpt_sgl.search.heads import start_on_question
from cpt_sgl.search.prompt_parts import prompt_parts
from cpt_sgl.search.state import Search
from cpt_sgl.settings import Section, Share


class InjectSettings(Section):
    source: str | None
    share: Share


class Parallel(BaseMethod):
    estimator = "whole_traces"
    writes_whole = True

    inject: InjectSettings

    def run(self, search: Search) -> None:
        start_on_question(search)
        advance(search)

    def load(self, resources: Resources) -> Coordinator:
        if self.inject.source is None:
            return self.run
        pool_for = resources.earlier_pools(self.inject.source)
        return lambda search: self._run_on(pool_for(search.problem, search.repeat), search)

    def _run_on(self, pool: Sequence[Draft], search: Search) -> None:
        """Samples with a share of these notes on the board.

        One shuffle serves every share, so a larger share holds the notes of a smaller one.
        """
        order = Random(search.session.seed("inject")).sample(range(len(pool)), len(pool))
        notes = [
            (index, pool[index]) for index in sorted(order[: round(self.inject.share * len(pool))])
        ]
        parts = prompt_parts(search)
        room = search.context_limit - len(parts.board(())) - search.settings.max_tokens
        dropped = len(notes) - parts.lines.newest_that_fit(notes, room)
        search.status.pool = len(notes) - dropped
        search.start_on(parts.board(notes[dropped:]))
        advance(search)
        if dropped:
            search.outcome.warnings.append(
                f"{dropped} of {len(notes)} injected notes were left out to keep room for "
                "max_tokens. Raise model.context_length."
            )
