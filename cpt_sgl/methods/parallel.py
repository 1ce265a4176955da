"""Independent sampling, optionally with notes from an earlier run in the first prompt."""

from collections.abc import Sequence
from functools import partial
from random import Random

from cpt_sgl.blackboard.notes import Draft
from cpt_sgl.client.engine import Prompt, Tokens
from cpt_sgl.methods.branch import Branch
from cpt_sgl.methods.cpt.wording import wording_for
from cpt_sgl.methods.job import Job, Outcome
from cpt_sgl.programs import Fork, run_lanes


def run_parallel(job: Job) -> Outcome:
    return sample(job, job.plain_prompt())


def run_injected(job: Job, pool: Sequence[Draft], share: float) -> Outcome:
    """One shuffle serves every share, so a larger share holds the notes of a smaller one."""
    order = Random(job.session.seed("inject")).sample(range(len(pool)), len(pool))
    drafts = [pool[index] for index in sorted(order[: round(share * len(pool))])]
    wording = wording_for(job)
    room = job.context_limit - len(wording.board.around(())) - job.settings.max_tokens
    dropped = len(drafts) - wording.newest_that_fit(drafts, room)
    job.status.pool = len(drafts) - dropped
    outcome = sample(job, wording.board.around(wording.lines(drafts[dropped:])))
    if dropped:
        outcome.warnings.append(
            f"{dropped} of {len(drafts)} injected notes were left out to keep room for "
            "max_tokens. Raise model.context_length."
        )
    return outcome


def sample(job: Job, head: Tokens) -> Outcome:
    def finish(branch: Branch, fork: Fork) -> None:
        job.think(fork, branch, step=0)

    branches = job.start_branches(head)
    run_lanes(job.session, [partial(finish, b) for b in branches], Prompt(head, "warmup"))
    return Outcome(branches)
