from random import Random

import pytest

from cpt_sgl.client.replicas import Replicas
from cpt_sgl.evaluation.confidence import measure, token_confidence
from cpt_sgl.evaluation.grading import grade_result
from cpt_sgl.records import BranchResult, Confidence, Graded
from tests.support.scripted import THINKING, Model, settings_for, solve

DEEPCONF = ("method=deepconf", "method.window=4", "method.warmup=2", "method.check_tokens=2")
LEAP = ("method=leap", "branches=3", "max_tokens=30", "method.step_tokens=10", "method.peers=2")


def boxed(answer, filler=20):
    return "." * filler + rf"\boxed{{{answer}}}"


def test_parallel_votes_among_branches_with_an_answer():
    texts = [boxed(7), boxed(42), boxed("42.0"), "." * 99, "." * 99, "." * 99]
    result, _ = solve(Model(texts), settings_for("method=parallel", "branches=6", "max_tokens=50"))
    assert result.answer == "42"
    assert result.correct is True
    assert [vote.branches for vote in result.votes] == [[1, 2], [0]]


@pytest.mark.parametrize("method", ["cpt", "parallel", "leap"])
def test_a_branch_that_runs_out_can_be_asked_for_one_box(method):
    keys = (f"method={method}", "branches=2", "max_tokens=20", "box_at_limit=true")
    result, _ = solve(Model(["." * 99, boxed(7, 0) + "." * 99]), settings_for(*keys))
    assert (result.branches[0].finish_reason, result.branches[0].text.count("boxed")) == (
        "length",
        1,
    )
    assert [branch.answer for branch in result.branches] == [
        "42",
        "42" if method == "leap" else "7",
    ]


def test_confidence_measures():
    assert token_confidence([(1, -0.1), (2, -2.0), (3, -4.0)]) == 2.033
    assert measure([4, 2, 0, 6, 8], window=2) == Confidence(mean=4, tail=7, lowest=1, bottom=1)
    assert measure([1, 3], window=9) == Confidence(mean=2, tail=2, lowest=2, bottom=2)
    assert measure(list(range(20)), window=1).bottom == 0.5


def test_the_seven_votes():
    def trace(answer, mean, tail, lowest, bottom):
        sure = Confidence(mean=mean, tail=tail, lowest=lowest, bottom=bottom)
        return BranchResult(text=boxed(answer), tokens=1, finish_reason="stop", confidence=sure)

    branches = [trace(1, 1, 2, 2, 3), trace(1, 1, 2, 2, 1), trace(2, 5, 3, 5, 2)]
    graded = grade_result(Graded(id="p", repeat=0, question="", gold="2", branches=branches))
    assert {ballot.name: ballot.answer for ballot in graded.ballots} == {
        "majority": "1",
        "mean": "2",
        "tail": "1",
        "lowest": "2",
        "bottom": "1",
        "tail_filtered": "2",
        "bottom_filtered": "1",
    }


def test_online_deepconf_stops_asking_once_confidence_drops():
    def logprob(branch, at):
        return -1.0 if branch == 2 and at >= 6 else -5.0

    model = Model([boxed(1), boxed(2), boxed(3), boxed(2)], logprob=logprob)
    result, _ = solve(model, settings_for(*DEEPCONF, "branches=4", "method.consensus=null"))
    stopped = result.branches[2]
    assert stopped.finish_reason == "low_confidence"
    assert stopped.tokens == 8
    assert stopped.discarded is True
    assert [branch.discarded for branch in result.branches].count(True) == 1
    assert result.answer == "2"


def test_a_consensus_among_the_warm_ups_starts_no_other_trace():
    model = Model([boxed(42)] * 5)
    result, _ = solve(model, settings_for(*DEEPCONF, "branches=5"))
    assert [b.finish_reason for b in result.branches] == ["stop"] * 2 + ["consensus"] * 3
    assert {call.prompt.branch for call in model.calls} == {None, 0, 1}


@pytest.mark.parametrize("pool", [10, 400, None])
@pytest.mark.parametrize(
    ("later", "voters"),
    [
        # The short trace makes it two to one, however late it starts.
        ([(1, 90), (1, 60), (2, 10)], [[1, 4], [0]]),
        # The last to start undoes the consensus of the first, so the second must go on.
        ([(1, 30), (2, 90), (3, 10), (2, 60)], [[1, 3, 5], [0, 2], [4]]),
    ],
)
def test_a_consensus_counts_traces_by_their_length_whatever_the_pool(pool, later, voters):
    model = Model([boxed(1), boxed(2), *(boxed(*each) for each in later)])
    keys = (*DEEPCONF, f"branches={2 + len(later)}", "method.consensus=0.6")
    result, _ = solve(model, settings_for(*keys), replicas=Replicas(1, pool))
    assert (result.answer, [vote.branches for vote in result.votes]) == ("2", voters)
    voted = {index for vote in voters for index in vote}
    reasons = ["stop" if index in voted else "consensus" for index in range(2 + len(later))]
    assert [branch.finish_reason for branch in result.branches] == reasons


@pytest.mark.parametrize(("method", "discarded"), [("deepconf", 3), ("deepconf_authors", 0)])
def test_with_few_branches_all_are_warm_ups_and_the_user_is_told(method, discarded):
    model = Model([boxed(i) for i in range(4)], logprob=lambda branch, at: -1.0 - branch)
    result, _ = solve(model, settings_for(f"method={method}", "branches=4"))
    assert "every trace is a warm-up" in result.warnings[0]
    assert sum(branch.discarded for branch in result.branches) == discarded


@pytest.mark.parametrize(
    ("router", "peers", "expected"),
    [
        ("dispersed", 2, [3, 4]),
        ("clustered", 2, [1, 2]),
        ("hybrid", 3, [3, 1, 2]),
        ("clustered", None, [1, 2, 3, 4]),
    ],
)
def test_leap_routers(router, peers, expected):
    summaries = dict(enumerate(["aaaa", "aaab", "aabb", "bbbb", "cccc"]))
    method = settings_for(*LEAP).method.replace(router=router, peers=peers)
    assert method.choose_peers(0, summaries, Random(0)) == expected


def test_leap_s_random_router_draws_any_peer_but_oneself():
    method, summaries = (
        settings_for(*LEAP, "method.router=random").method,
        dict.fromkeys(range(5), ""),
    )
    drawn = {p for seed in range(30) for p in method.choose_peers(2, summaries, Random(seed))}
    assert drawn == {0, 1, 3, 4}


def test_leap_summarises_comments_and_forces_an_answer():
    model = Model(["kept\n\ngone" + "a" * 99, "b" * 15, "c" * 99])
    result, _ = solve(model, settings_for(*LEAP), template=THINKING)
    second, third = (model.prompt("sampling", step, 0).partition("kept\n\n")[2] for step in (1, 2))
    assert "gone" not in second
    assert "result 1" in second
    assert "result 2" in second
    assert second.count("Peer ") == 2
    assert third.count("Peer ") == 3, "a finished branch shares nothing"
    assert [b.finish_reason for b in result.branches] == ["length", "stop", "length"]
    assert [b.answer for b in result.branches] == ["42", None, "42"]
    assert "Peer" not in result.branches[0].text
