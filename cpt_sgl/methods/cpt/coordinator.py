"""Algorithm 1 of the paper."""

from collections.abc import Iterator

from cpt_sgl import programs
from cpt_sgl.blackboard.pool import Pool
from cpt_sgl.blackboard.schedule import Schedule
from cpt_sgl.methods.cpt.broadcast import Broadcaster
from cpt_sgl.methods.rounds import advance
from cpt_sgl.records import Broadcast, Phase, Step
from cpt_sgl.search.progress import StepOutput
from cpt_sgl.search.round import Round, StepRules
from cpt_sgl.search.state import Search


def coordinate(
    search: Search,
    pool: Pool,
    schedule: Schedule,
    broadcaster: Broadcaster,
    rules: StepRules,
    overlap: bool,
    pauses: bool = False,
) -> Iterator[int]:
    """Yields the last step of each round, while no branch writes.

    With `pauses`, every step is a round of its own, even in the free run.
    """
    steps, status = search.outcome.steps, search.status
    most_steps = search.settings.max_tokens // broadcaster.step_tokens + 1

    # A later generation has prompts of its own, which a board would replace. So it runs free.
    while search.running() and schedule.phase != "free_run" and not search.earlier:
        phase, broadcasts = schedule.phase, []
        status.step, status.phase, status.pool = len(steps), phase, len(pool.admitted)
        if phase == "broadcast":
            broadcasts = broadcaster.broadcast(pool.notes, pool.shown)

        # Until the schedule can next change phase, branches run ahead of this loop.
        count = int(min(schedule.quiet_steps(), most_steps)) if overlap and not pauses else 1
        round = Round(search, search.running(), range(len(steps), len(steps) + count), rules)
        with programs.running_cpt(round):
            for output in round.progress.outputs():
                step = _record(output, len(steps), phase, broadcasts)
                if output.drafts is not None:
                    drafts = [(b, draft) for b, own in output.drafts.items() for draft in own or ()]
                    counted_before = len(pool.counted)
                    with search.session.ledger.deduplicating():
                        admitted = pool.admit(drafts, step.index)
                    gain = len(pool.counted) - counted_before
                    step = step.replace(
                        admitted=admitted,
                        duplicates=len(drafts) - admitted,
                        uncounted=admitted - gain,
                        own_repeats=pool.own_repeats.by_step[step.index],
                        gain_ratio=schedule.observe(gain),
                    )
                steps.append(step)
                status.step, status.pool = len(steps), len(pool.admitted)
        search.outcome.notes = pool.notes
        yield len(steps) - 1

    while search.running():
        status.step, status.phase, broadcasts = len(steps), "free_run", []
        if schedule.has_last_board and steps[-1].phase == "broadcast" and not search.earlier:
            broadcasts = broadcaster.broadcast(pool.notes, pool.shown)
        output = _run_free(search, rules.step_tokens if pauses else None)
        steps.append(_record(output, len(steps), "free_run", broadcasts))
        yield len(steps) - 1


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
