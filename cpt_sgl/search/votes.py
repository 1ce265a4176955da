"""A branch's answer, and its vote towards an early stop."""

from cpt_sgl.evaluation.grading import with_answer
from cpt_sgl.records import BranchResult
from cpt_sgl.search.branch import Branch
from cpt_sgl.search.state import Search


def result_of(search: Search, branch: Branch) -> BranchResult:
    result, warnings = search.replies.result(branch)
    for warning in warnings:
        search.warn(warning)
    return result


def answered(search: Search, branch: Branch) -> BranchResult:
    """Returns the branch's result with its answer, but not graded."""
    return with_answer(result_of(search, branch), search.replies.reading)


def discard(search: Search, branch: Branch) -> None:
    branch.finish_reason, branch.discarded = "stopped", True
    vote(search, branch)


def vote_if_cut_off(search: Search, branch: Branch) -> None:
    """Counts the vote of a branch that ran out of tokens or context.

    `write_chunk` leaves this to its caller, who may first want to force an answer.
    """
    if branch.finish_reason in ("length", "context"):
        vote(search, branch)


def vote(search: Search, branch: Branch) -> None:
    if search.tally is not None and search.tally.add(branch.index, answered(search, branch)):
        search.session.stop_early()
