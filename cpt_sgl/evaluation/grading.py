"""Answers, votes and correctness: one way for every method, and for `cpt score`."""

import math
import re
from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple, TypeVar, get_args

from cpt_sgl.evaluation.answers import (
    answer_in,
    answer_line,
    final_answer,
    gold_in,
    without_option_text,
)
from cpt_sgl.evaluation.confidence import vote_weights
from cpt_sgl.evaluation.judge import compare, is_tractable
from cpt_sgl.evaluation.listings import letter_of
from cpt_sgl.evaluation.poll import Poll
from cpt_sgl.records import Ballot, BranchResult, Graded, Vote, Voting
from cpt_sgl.settings import TASKS_WITH_A_VOTE, Task, VoteName
from cpt_sgl.text.thinking import ThinkingFormat, split_completion

G = TypeVar("G", bound=Graded)


class Reading(NamedTuple):
    """What it takes to find a branch's answer in its text."""

    task: Task = "math"
    # The prompt opened a thinking block.
    thinking: bool = False
    form: ThinkingFormat | None = None
    question: str = ""
    # In a client's chat, where we do not know whether the question has options.
    is_a_chat: bool = False


def grade(completion: str, gold: str | float) -> bool:
    """Tells whether the last box after the thinking equals `gold`. Safe from any thread."""
    text = gold_in(str(gold))
    answer = final_answer(completion)
    # Late in the alphabet, a lone small letter is rather a variable than an option: r is not R.
    if re.fullmatch("[A-Z](?:, ?[A-Z])*", text) and not re.fullmatch("[f-z]", answer or ""):
        answer = final_answer(completion, task="choice")
    return answer is not None and compare(text, answer) == "equal"


def grade_result(result: G) -> G:
    reading = Reading(
        result.task,
        result.thinking,
        result.thinking_format,
        result.question,
        result.takes_answer_lines,
    )
    branches = [with_answer(branch, reading) for branch in result.branches]
    has_vote = result.task in TASKS_WITH_A_VOTE
    if result.graded_by is None:
        branches = [_marked(branch, result.gold if has_vote else None) for branch in branches]
    if not has_vote:
        return _with_conclusion(result.replace(branches=branches))
    is_graded = result.gold is not None if result.graded_by is None else not result.scoring_error

    def outcome(voting: Voting) -> Ballot:
        votes = count_votes(branches, voting)
        won = bool(votes) and is_right(votes[0], branches)
        return Ballot(
            name=voting.rule,
            answer=votes[0].answer if votes else None,
            correct=won if is_graded else None,
        )

    names = get_args(VoteName) if any(branch.confidence for branch in branches) else ()
    headline, votes, score = outcome(result.voting), count_votes(branches, result.voting), None
    if result.graded_by is not None and is_graded:
        score = fmean(branches[at].score or 0 for at in votes[0].branches) if votes else 0.0
    voted = result.replace(
        branches=branches,
        answer=headline.answer,
        correct=headline.correct,
        score=score,
        votes=votes,
        ballots=[outcome(result.voting.replace(rule=rule)) for rule in names],
    )
    return _with_conclusion(voted)


def with_score(branch: BranchResult, score: float | None) -> BranchResult:
    return branch.replace(score=score, correct=None if score is None else score == 1)


def is_right(vote: Vote, branches: Sequence[BranchResult]) -> bool:
    # `12` votes with `12 m`, and one such branch must not make them right for `12 cm`.
    return 2 * sum(bool(branches[index].correct) for index in vote.branches) >= len(vote.branches)


def _with_conclusion(result: G) -> G:
    """Puts what the method handed in, if anything, in place of the vote's winner."""
    if (given := result.conclusion) is None:
        return result
    if given.branch is not None:
        chosen = result.branches[given.branch]
    else:
        # As if a branch had written it.
        text = given.answer or ""
        if result.task != "text" and not final_answer(text):
            text = f"\\boxed{{{text}}}"
        written = BranchResult(text=text, tokens=0, finish_reason="stop")
        chosen = with_answer(written, Reading(result.task, question=result.question))
        if result.graded_by is None and result.task in TASKS_WITH_A_VOTE:
            chosen = _marked(chosen, result.gold)
        else:
            chosen = with_score(chosen, given.score)
    return result.replace(answer=chosen.answer, correct=chosen.correct, score=chosen.score)


def with_answer(branch: BranchResult, reading: Reading) -> BranchResult:
    answer = answer_of(branch, reading)
    over_limit = (
        answer is not None and reading.task in TASKS_WITH_A_VOTE and not is_tractable(answer)
    )
    return branch.replace(answer=answer, grading_limit=over_limit)


def answer_of(branch: BranchResult, reading: Reading) -> str | None:
    reply, task = thought_and_reply(branch, reading.thinking, reading.form)[1] or "", reading.task
    answer = answer_in(reply, task) or branch.asked_answer
    # A line that was cut off may lack its last digits.
    if answer is None and branch.finish_reason == "stop":
        answer = answer_line(reply, task)
    if answer is not None and task == "choice":
        return letter_of(reading.question, answer) or answer
    if answer is not None and task == "math" and reading.is_a_chat:
        return without_option_text(answer, task)
    return answer


def thought_and_reply(
    branch: BranchResult, thinking: bool, form: ThinkingFormat | None
) -> tuple[str, str | None]:
    """A branch that ends by itself without closing its thinking has written its reply in it."""
    thought, reply = split_completion(branch.text, thinking, form)
    return ("", thought) if reply is None and branch.finish_reason == "stop" else (thought, reply)


def count_votes(branches: Sequence[BranchResult], voting: Voting) -> list[Vote]:
    """Groups equivalent answers, heaviest first. A tie goes to the lowest branch number."""
    weights, poll = vote_weights(branches, voting), Poll()
    for index in weights:
        poll.add(index, branches[index].answer or "")
    votes = [
        Vote(
            answer=branches[group[0]].answer or "",
            weight=math.fsum(weights[index] for index in group),
            branches=group,
        )
        for group in poll.groups()
    ]
    return sorted(votes, key=lambda vote: (-vote.weight, vote.branches[0]))


def _marked(branch: BranchResult, gold: str | None) -> BranchResult:
    if gold is None:
        return branch.replace(correct=None)
    if branch.answer is None or (branch.grading_limit and branch.answer != gold):
        return branch.replace(correct=False)
    verdict = compare(gold_in(gold), branch.answer)
    return branch.replace(correct=verdict == "equal", grading_limit=verdict == "limit")
