"""Algorithm 1 of the paper."""

from collections.abc import Callable, Iterator

from cpt_sgl import programs
from cpt_sgl.blackboard.notes import Draft
from cpt_sgl.blackboard.pool import Pool
from cpt_sgl.blackboard.schedule import Schedule
from cpt_sgl.methods.cpt.broadcast import Broadcaster
from cpt_sgl.methods.rounds import advance
from cpt_sgl.records import Broadcast, Note, Phase, Step
from cpt_sgl.search.progress import StepOutput
from cpt_sgl.search.round import Round, StepRules
from cpt_sgl.search.state import Search

# Returns those of a step's notes that may enter the pool.
Review = Callable[[list[Note]], list[Note]]


def coordinate(
    search: Search,
    pool: Pool,
    schedule: Schedule,
    broadcaster: Broadcaster,
    rules: StepRules,
    overlap: bool,
    review: Review | None = None,
) -> Iterator[int]:
    """Yields the last step of each round, while no branch writes.

    A researcher's method gives a `review`. Every step is then a round of its own, even in the free
    run, so that the method can act between any two.
    """
    pauses = review is not None
    steps, status = search.outcome.steps, search.status
    most_steps = search.settings.max_tokens // broadcaster.step_tokens + 1

    def end_step(output: StepOutput, phase: Phase, broadcasts: list[Broadcast]) -> None:
        step = _record(output, len(steps), phase, broadcasts)
        if output.drafts is not None:
            drafts = [(b, draft) for b, own in output.drafts.items() for draft in own or ()]
            if review is not None:
                drafts = _reviewed(search, review, drafts, step.index)
            step = _admit(search, pool, schedule, drafts, step)
        steps.append(step)
        search.outcome.notes = pool.notes
        status.step, status.pool = len(steps), len(pool.admitted)

    # A later generation has prompts of its own, which a board would replace. So it runs free.
    while search.running() and schedule.phase != "free_run" and not search.earlier:
        phase, broadcasts = schedule.phase, []
        status.step, status.phase, status.pool = len(steps), phase, len(pool.admitted)
        if phase == "broadcast":
            broadcasts = broadcaster.broadcast(pool.notes, pool.shown)

        # Until the schedule can next change phase, branches run ahead of this loop.
        count = int(min(schedule.quiet_steps(), most_steps)) if overlap and not pauses else 1
        round = Round(search, search.running(), range(len(steps), len(steps) + count), rules)
        if pauses:
            # A review may send requests of its own, and so comes after the round's end.
            with programs.running_cpt(round):
                (output,) = round.progress.outputs()
            end_step(output, phase, broadcasts)
        else:
            with programs.running_cpt(round):
                for output in round.progress.outputs():
                    end_step(output, phase, broadcasts)
        yield len(steps) - 1

    while search.running():
        status.step, status.phase, broadcasts = len(steps), "free_run", []
        if schedule.has_last_board and steps[-1].phase == "broadcast" and not search.earlier:
            broadcasts = broadcaster.broadcast(pool.notes, pool.shown)
        output = _run_free(search, rules.step_tokens if pauses else None)
        steps.append(_record(output, len(steps), "free_run", broadcasts))
        yield len(steps) - 1


def _reviewed(
    search: Search, review: Review, drafts: list[tuple[int, Draft]], step: int
) -> list[tuple[int, Draft]]:
    notes = [Note(kind=d.kind, text=d.text, branch=branch, step=step) for branch, d in drafts]
    passed = set(review(list(notes))) if notes else set()
    search.outcome.refused += [note for note in notes if note not in passed]
    return [draft for draft, note in zip(drafts, notes, strict=True) if note in passed]


def _admit(
    search: Search, pool: Pool, schedule: Schedule, drafts: list[tuple[int, Draft]], step: Step
) -> Step:
    """Deduplicates a step's notes, and tells the schedule how many were new."""
    counted_before = len(pool.counted)
    with search.session.ledger.deduplicating():
        admitted = pool.admit(drafts, step.index)
    gain = len(pool.counted) - counted_before
    return step.replace(
        admitted=admitted,
        duplicates=len(drafts) - admitted,
        uncounted=admitted - gain,
        own_repeats=pool.own_repeats.by_step[step.index],
        gain_ratio=schedule.observe(gain),
    )


def _run_free(search: Search, most: int | None) -> StepOutput:
    running = search.running()
    before = sum(branch.generated for branch in running)
    advance(search, most)
    return StepOutput(len(running), sum(branch.generated for branch in running) - before)


def _record(output: StepOutput, index: int, phase: Phase, broadcasts: list[Broadcast]) -> Step:
    return Step(
        index=index,
        phase=phase,
        running=output.running,
        generated_tokens=output.generated_tokens,
        broadcasts=broadcasts,
        skipped_extractions=list((output.drafts or {}).values()).count(None),
    )
