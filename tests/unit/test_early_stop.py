import threading
from itertools import product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import beta

from cpt_sgl.client.engine import Reply
from cpt_sgl.client.replicas import Replicas
from cpt_sgl.errors import CptError
from cpt_sgl.evaluation.grading import count_votes
from cpt_sgl.evaluation.metrics import Score, summarise
from cpt_sgl.records import BranchResult, Voting
from cpt_sgl.report.cautions import cautions
from cpt_sgl.report.loading import load_runs
from cpt_sgl.search.early_stop import Tally, is_decided, lead_probability
from tests.support.lock_step import Script
from tests.support.scripted import Model, chat_for, settings_for, solve
from tests.support.scripted_groups import Group, play

BOXED = r"\boxed{42}"
SPELLINGS = [None, "12", r"12\text{ cm}", r"12\text{ kg}", r"\frac{24}{2}", "n=12", "x+1", "1+x"]
STEPS = ("branches=5", "max_tokens=400", "method.step_tokens=20", "early_stop=decided")


def voting_for(answer):
    return BranchResult(text="", tokens=0, finish_reason="stop", answer=answer)


def votes_of(answers):
    return count_votes(list(map(voting_for, answers)), Voting())


def played(mode, lengths, answers):
    group = Group("1", list(map(Script, lengths, answers)))
    return play(group, settings_for("method=parallel", f"early_stop={mode}"), chat_for())


@settings(max_examples=150)
@given(st.lists(st.sampled_from(["1", "1", "2", "3", None, "open"]), min_size=1, max_size=7))
def test_decided_exactly_when_no_future_changes_the_winner(answers):
    remaining = [index for index, answer in enumerate(answers) if answer == "open"][:3]
    votes = votes_of([None if answer == "open" else answer for answer in answers])
    winners = set()
    for future in product(["1", "2", "3", "4", None], repeat=len(remaining)):
        late = dict(zip(remaining, future, strict=True))
        final = votes_of([late.get(i) if a == "open" else a for i, a in enumerate(answers)])
        winners.add(final[0].answer if final else None)
    assert is_decided(votes, remaining) == (bool(votes) and winners == {votes[0].answer})


@pytest.mark.slow
@settings(max_examples=40)
@given(
    st.lists(
        st.tuples(st.integers(20, 40), st.sampled_from(["1", "2", "2.0", None])),
        min_size=1,
        max_size=8,
    )
)
def test_decided_gives_the_answer_of_the_full_run_ties_included(branches):
    full, early = (played(mode, *zip(*branches, strict=True)) for mode in ("never", "decided"))
    assert float(early.answer or 0) == float(full.answer or 0)
    assert early.usage.completion_tokens == sum(branch.tokens for branch in early.branches)


@pytest.mark.slow
@settings(max_examples=60)
@given(st.lists(st.sampled_from(SPELLINGS), min_size=1, max_size=12), st.randoms())
def test_the_tally_stops_where_a_count_of_all_the_votes_would(answers, random):
    tally = Tally(settings_for("early_stop=decided").replace(branches=len(answers)))
    remaining = random.sample(range(len(answers)), len(answers))
    while remaining:
        index = remaining.pop()
        votes = votes_of([None if i in remaining else each for i, each in enumerate(answers)])
        expected = bool(remaining) and is_decided(votes, remaining)
        assert tally.add(index, voting_for(answers[index])) == expected


@pytest.mark.parametrize(("first", "second"), [(0, 0), (9, 0), (20, 5)])
def test_the_lead_is_judged_by_a_beta_posterior(first, second):
    votes = votes_of(["1"] * first + ["2"] * second + ["3"] * min(1, second))
    assert lead_probability(votes) == pytest.approx(beta.sf(0.5, first + 1, second + 1))


def test_confident_stops_after_nine_agree_and_can_differ_from_the_full_vote():
    lengths, answers = range(20, 50), ["2"] * 10 + ["1"] * 20
    early = played("confident", lengths, answers)
    assert [branch.tokens for branch in early.branches] == [*range(20, 29), *[28] * 21]
    assert (early.answer, played("decided", lengths, answers).answer) == ("2", "1")
    metrics = summarise([Score.of(early)])
    assert (metrics.pass_at_1, metrics.pass_at_k, metrics.majority_vote.mean) == (None, {}, 0)


@pytest.mark.parametrize("method", ["cpt", "leap"])
def test_methods_with_steps_stop_and_a_stopped_branch_has_no_vote(method):
    texts = ["." * 30 + BOXED] * 3 + [r"\boxed{7}" + "." * 999] * 2
    keys = ["method.overlap=false"] if method == "cpt" else []
    result, trace = solve(Model(texts), settings_for(f"method={method}", *STEPS, *keys))
    assert [branch.finish_reason for branch in result.branches] == ["stop"] * 3 + ["early_stop"] * 2
    assert [vote.branches for vote in result.votes] == [[0, 1, 2]]
    assert max(request.step for request in trace.requests) == 2


@pytest.mark.parametrize("method", ["parallel", "cpt"])
def test_a_branch_that_ran_out_of_length_has_voted(method):
    # Two votes to one are decided only once it is known that branch 0 cannot join the one.
    model = Model(["." * 99, BOXED, BOXED, BOXED])
    keys = (f"method={method}", "branches=4", "max_tokens=30", "early_stop=decided")
    result, _ = solve(model, settings_for(*keys), replicas=Replicas(1, 10))
    assert [b.finish_reason for b in result.branches] == ["length", "stop", "stop", "early_stop"]


@pytest.mark.parametrize(
    ("keys", "text"), [(["method=leap"], "." * 99), (["method=parallel", "ask_for_box=true"], ".")]
)
def test_a_forced_answer_that_the_stop_cuts_short_has_no_vote(keys, text):
    class StoppedInTheBox(Model):
        def generate(self, call):
            if call.prompt.purpose == "answer":
                in_the_box.set()
                assert stopped.wait(20)
                return Reply(chat_for().encode("7}"), "7}", False, 9, 0, interrupted=True)
            assert not call.prompt.branch or in_the_box.wait(20)
            return super().generate(call)

        def interrupt(self, scope):
            stopped.set()

    in_the_box, stopped = threading.Event(), threading.Event()
    settings = settings_for(*keys, "branches=3", "max_tokens=30", "early_stop=decided")
    result, _ = solve(StoppedInTheBox([text, BOXED, BOXED]), settings)
    assert [b.finish_reason for b in result.branches] == ["early_stop", "stop", "stop"]
    assert [vote.branches for vote in result.votes] == [[1, 2]]


def test_branches_that_wait_for_room_never_start():
    model = Model([BOXED] * 5)
    keys = ("method=parallel", *STEPS[:2], STEPS[3])
    result, _ = solve(model, settings_for(*keys), replicas=Replicas(1, 10))
    assert {call.prompt.branch for call in model.calls} == {None, 0, 1, 2}
    assert [branch.tokens for branch in result.branches][3:] == [0, 0]


def test_where_requests_cannot_be_aborted_they_are_short():
    model = Model([BOXED] * 3)
    keys = ("method=parallel", "branches=3", "early_stop=decided")
    solve(model, settings_for(*keys), replicas=Replicas(can_abort=False))
    assert max(call.decoding.max_tokens for call in model.calls) == 256


def test_deepconf_keeps_its_own_stops():
    with pytest.raises(CptError, match="stops of its own"):
        settings_for("method=deepconf", "early_stop=decided")


@pytest.mark.slow
def test_the_report_tells_such_runs_apart(cpt, small, tmp_path):
    done = cpt("run", *small, "method=parallel", "dataset.limit=2", "early_stop=decided")
    (run,) = load_runs([tmp_path / "run"])
    assert "undefined" in done.out
    assert run.label == "parallel, early_stop=decided, K=4"
    assert any("are undefined" in caution for caution in cautions([run]))
