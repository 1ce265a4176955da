"""DeepConf's consensus, against counting the vote anew after every trace."""

from random import Random
from typing import get_args

import pytest

from cpt_sgl.evaluation.grading import count_votes
from cpt_sgl.methods import consensus
from cpt_sgl.records import BranchResult, Confidence, Voting
from cpt_sgl.settings import VoteName


def traces(random, count, answers):
    def trace():
        measures = {name: random.choice([1.0, 2.5, 7.0, random.uniform(1, 9)]) for name in NAMES}
        answer, confidence = random.choice(answers), Confidence(**measures)
        return BranchResult(
            text="", tokens=1, finish_reason="stop", answer=answer, confidence=confidence
        )

    return [trace() for _ in range(count)]


NAMES = ("mean", "tail", "lowest", "bottom")


def stop_after(results, share, voting, random, warmups=3):
    """The first length that comes too late, when the traces end in any order."""
    found = consensus.Consensus(share, voting, results[:warmups])
    for at in random.sample(range(warmups, len(results)), len(results) - warmups):
        found.add((at, 0), results[at])
    return next(
        (at for at in range(warmups, len(results) + 1) if found.comes_before((at, 0))), None
    )


@pytest.mark.parametrize("rule", get_args(VoteName))
def test_it_is_reached_where_a_plain_count_reaches_it(rule):
    def agree(voters):
        votes = count_votes(voters, voting)
        return votes and votes[0].weight >= share * sum(vote.weight for vote in votes)

    places = set()
    for seed in range(60):
        random = Random(seed)
        voting = Voting(rule=rule, filter_percent=random.choice([10, 50, 75, 100]))
        results, share = traces(random, 24, ["1", "01", "1", "2", "3", None]), 0.75
        expected = next((n for n in range(3, 25) if agree(results[:n])), None)
        assert stop_after(results, share, voting, random) == expected
        places.add(expected)
    assert len(places) > 3


def test_branches_that_disagree_are_not_counted_again_and_again(monkeypatch):
    counted, random = [], Random(0)
    monkeypatch.setattr(consensus, "count_votes", lambda *given: counted.append(given))
    results = traces(random, 512, list(map(str, range(20))))
    assert stop_after(results, 0.95, Voting(), random, warmups=16) is None
    assert counted == []
