"""Answers, votes and correctness: one way for every method, and for `cpt score`."""

from collections.abc import Sequence
from typing import TypeVar, get_args

from cpt_sgl.evaluation.answers import final_answer
from cpt_sgl.evaluation.confidence import vote_weights
from cpt_sgl.evaluation.judge import compare, is_tractable
from cpt_sgl.records import Ballot, BranchResult, Graded, Vote, Voting
from cpt_sgl.settings import Task, VoteName
from cpt_sgl.thinking import ThinkingFormat

G = TypeVar("G", bound=Graded)


def grade(completion: str, gold: str | float) -> bool:
    """Whether the last box after the thinking equals `gold`. Safe from any thread."""
    text = str(gold).strip()
    answer = final_answer(completion, task="choice" if text in tuple("ABCD") else "math")
    return answer is not None and compare(final_answer(text) or text, answer) == "equal"


def grade_result(result: G) -> G:
    branches = [
        _marked(
            with_answer(branch, result.thinking, result.task, result.thinking_format), result.gold
        )
        for branch in result.branches
    ]

    def outcome(voting: Voting) -> Ballot:
        votes = count_votes(branches, voting)
        won = bool(votes and branches[votes[0].branches[0]].correct)
        return Ballot(
            name=voting.rule,
            answer=votes[0].answer if votes else None,
            correct=None if result.gold is None else won,
        )

    rules = get_args(VoteName) if any(branch.confidence for branch in branches) else ()
    headline = outcome(result.voting)
    return result.replace(
        branches=branches,
        answer=headline.answer,
        correct=headline.correct,
        votes=count_votes(branches, result.voting),
        ballots=[outcome(result.voting.replace(rule=rule)) for rule in rules],
    )


def with_answer(
    branch: BranchResult, thinking: bool, task: Task, form: ThinkingFormat | None
) -> BranchResult:
    answer = final_answer(branch.text, thinking, task, form)
    over_limit = answer is not None and not is_tractable(answer)
    return branch.replace(answer=answer, grading_limit=over_limit)


def count_votes(branches: Sequence[BranchResult], voting: Voting) -> list[Vote]:
    """Groups of equivalent answers, heaviest first. A tie goes to the lowest branch number."""
    weights = vote_weights(branches, voting)
    groups: dict[str, list[int]] = {}
    for index in weights:
        answer = branches[index].answer or ""
        groups.setdefault(_group_of(answer, list(groups)), []).append(index)
    votes = [
        Vote(answer=answer, weight=sum(weights[index] for index in members), branches=members)
        for answer, members in groups.items()
    ]
    return sorted(votes, key=lambda vote: -vote.weight)


def _group_of(answer: str, known: list[str]) -> str:
    if answer not in known:
        for other in known:
            verdict = compare(other, answer)
            if verdict != "different":
                # After one limit it stands alone, rather than hit it again for each group.
                return other if verdict == "equal" else answer
    return answer


def _marked(branch: BranchResult, gold: str | None) -> BranchResult:
    if gold is None:
        return branch.replace(correct=None)
    if branch.answer is None or (branch.grading_limit and branch.answer != gold):
        return branch.replace(correct=False)
    verdict = compare(final_answer(gold) or gold, branch.answer)
    return branch.replace(correct=verdict == "equal", grading_limit=verdict == "limit")
