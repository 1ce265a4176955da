"""Answers, votes and correctness: one way for every method, and for `cpt score`."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import TypeVar, get_args

from cpt_sgl.evaluation.answers import final_answer, gold_in
from cpt_sgl.evaluation.confidence import vote_weights
from cpt_sgl.evaluation.judge import compare, is_tractable
from cpt_sgl.records import Ballot, BranchResult, Graded, Vote, Voting
from cpt_sgl.settings import Task, VoteName
from cpt_sgl.thinking import ThinkingFormat

G = TypeVar("G", bound=Graded)


def grade(completion: str, gold: str | float) -> bool:
    """Whether the last box after the thinking equals `gold`. Safe from any thread."""
    text = gold_in(str(gold))
    answer = final_answer(completion, task="choice" if re.fullmatch("[A-Z]", text) else "math")
    return answer is not None and compare(text, answer) == "equal"


def grade_result(result: G) -> G:
    branches = [
        _marked(
            with_answer(branch, result.thinking, result.task, result.thinking_format), result.gold
        )
        for branch in result.branches
    ]
    if result.task == "code":
        return result.replace(branches=branches)

    def outcome(voting: Voting) -> Ballot:
        votes = count_votes(branches, voting)
        won = bool(votes) and any(branches[index].correct for index in votes[0].branches)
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
    over_limit = answer is not None and task != "code" and not is_tractable(answer)
    return branch.replace(answer=answer, grading_limit=over_limit)


def count_votes(branches: Sequence[BranchResult], voting: Voting) -> list[Vote]:
    """Groups of equivalent answers, heaviest first. A tie goes to the lowest branch number."""
    weights, spellings = vote_weights(branches, voting), defaultdict(list)
    for index in weights:
        spellings[branches[index].answer or ""].append(index)
    groups: dict[str, list[int]] = {}
    # In an order that does not depend on the branches', should a comparison hit its limit.
    for answer in sorted(spellings, key=lambda text: (-len(spellings[text]), len(text), text)):
        groups.setdefault(_group_of(answer, list(groups)), []).extend(spellings[answer])
    votes = [
        Vote(
            answer=branches[min(members)].answer or "",
            weight=math.fsum(weights[i] for i in members),
            branches=sorted(members),
        )
        for members in groups.values()
    ]
    return sorted(votes, key=lambda vote: (-vote.weight, vote.branches[0]))


def _group_of(answer: str, known: list[str]) -> str:
    for other in known:
        verdict = compare(other, answer, strict=True)
        if verdict != "different":
            # After one limit it stands alone, rather than hit it again for each group.
            return other if verdict == "equal" else answer
    return answer


def _marked(branch: BranchResult, gold: str | None) -> BranchResult:
    if gold is None:
        return branch.replace(correct=None)
    if branch.answer is None or (branch.grading_limit and branch.answer != gold):
        return branch.replace(correct=False)
    verdict = compare(gold_in(gold), branch.answer)
    return branch.replace(correct=verdict == "equal", grading_limit=verdict == "limit")
