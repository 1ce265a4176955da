"""Algorithm 1 of the paper."""

from random import Random

from cpt_sgl.blackboard.layouts import LAYOUTS, Sampler
from cpt_sgl.blackboard.pool import Embed, Pool
from cpt_sgl.blackboard.schedule import Schedule
from cpt_sgl.methods.cpt.search import Search
from cpt_sgl.methods.cpt.wording import Wording
from cpt_sgl.methods.job import Job, Outcome
from cpt_sgl.records import Step
from cpt_sgl.settings import CptSettings


def run_cpt(job: Job, method: CptSettings, embed: Embed, wording: Wording) -> Outcome:
    pool = Pool(embed, method.pool.tau_dup, method.pool.keep_contradictions)
    schedule = Schedule(method.schedule)
    layout = LAYOUTS[method.layout](Sampler(method.board_size, Random(job.session.seed("board"))))
    search = Search(job, method, wording)
    steps: list[Step] = []

    while search.running() and schedule.phase != "free_run":
        phase, broadcasts = schedule.phase, []
        job.status.step, job.status.phase, job.status.pool = len(steps), phase, len(pool.admitted)
        if phase == "broadcast":
            deliveries = layout.deliver(pool.admitted, search.listeners())
            broadcasts = search.broadcast(deliveries, pool.notes)

        # Until the schedule can next change phase, branches run ahead of this loop.
        with search.advance(schedule.quiet_steps() if method.overlap else 1) as reports:
            for report in reports:
                step = report.step(len(steps), phase, broadcasts)
                if report.drafts is not None:
                    with job.session.ledger.deduplicating():
                        admitted = pool.admit(report.drafts, step.index)
                    step = step.replace(
                        admitted=admitted,
                        duplicates=len(report.drafts) - admitted,
                        gain_ratio=schedule.observe(admitted),
                    )
                steps.append(step)
                job.status.step, job.status.pool = len(steps), len(pool.admitted)

    if search.running():
        job.status.phase = "free_run"
        steps.append(search.run_free().step(len(steps), "free_run", []))
    return Outcome(search.branches, steps, pool.notes, warnings=_warnings(steps))


def _warnings(steps: list[Step]) -> list[str]:
    trimmed = any(broadcast.trimmed for step in steps for broadcast in step.broadcasts)
    if not trimmed and not any(step.skipped_extractions for step in steps):
        return []
    return [
        "The context was too short for some notes or extractions, which were left out. Raise "
        "model.context_length, or lower max_tokens or method.board_size."
    ]
