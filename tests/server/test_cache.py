"""What the radix cache really reuses, from the server's own counts."""

import pytest

from cpt_sgl.client.engine import Decoding, Prompt
from cpt_sgl.client.http_engine import HttpEngine
from cpt_sgl.client.session import Session
from experiments.flops import broadcast_prefill, measure, workload_for
from experiments.support.harness import serve

pytestmark = pytest.mark.xdist_group("cache")

BRANCHES, FACTOR = 4, 32
CHUNK, BROADCASTS = 2048 // FACTOR, (6, 7, 8)


@pytest.fixture(scope="module")
def play(qwen, tmp_path_factory):
    with serve(qwen.overrides, tmp_path_factory.mktemp("log")) as served:

        def run(name, *others, branches=BRANCHES):
            sizes = [f"branches={branches}", "sampling.ignore_eos=true", "max_tokens=20480"]
            sizes.append(f"workload.lead_in_tokens={FACTOR}")
            return measure(workload_for(name, "reference", FACTOR, *sizes, *others), served)

        yield run


@pytest.fixture(scope="module")
def prefix(play):
    return play("prefix + fork").trace


def prefilled(trace, purpose, *steps):
    requests = [r for r in trace.requests if r.purpose == purpose and r.step in steps]
    return [request.prompt_tokens - request.cached_tokens for request in requests]


def test_without_a_new_board_a_branch_prefills_at_most_two_tokens(prefix):
    quiet = prefilled(prefix, "sampling", 0, 1, 2, 3, 4, 5, 9)
    assert len(quiet) == 7 * BRANCHES
    assert max(quiet) <= 2


def test_a_broadcast_computes_the_board_once_for_all_branches(prefix):
    for step in BROADCASTS:
        (board,) = [r for r in prefix.requests if (r.purpose, r.step) == ("warmup", step)]
        assert board.prompt_tokens > 400
        assert [n <= step * CHUNK for n in prefilled(prefix, "sampling", step)] == [True] * BRANCHES


def test_extraction_prefills_only_its_instructions(prefix):
    counts = prefilled(prefix, "extraction", *range(9))
    assert len(counts) == 9 * BRANCHES
    assert max(counts) <= round(600 / FACTOR) + 1


def test_an_unchanged_board_causes_no_prefill(play):
    trace = play("prefix + fork", "workload.note_decay=0").trace
    assert all(trace.steps[step].broadcasts for step in BROADCASTS)
    assert prefilled(trace, "warmup", 7, 8) == []
    assert max(prefilled(trace, "sampling", 7, 8)) <= 2


@pytest.mark.parametrize("name", ["per_branch + transcript", "append + fork", "hybrid + cue"])
def test_layouts_get_every_hit_that_the_estimate_expects(play, name):
    run = play(name, "workload.first_notes=20", "method.board_size=40")
    assert abs(run.error) < 0.03
    assert all(r.cached_tokens >= r.expected_cached_tokens for r in run.trace.requests)
    assert not run.result.warnings


@pytest.mark.parametrize("extractor", ["cue", "transcript"])
def test_a_spliced_broadcast_grows_with_k_only_by_the_lead_in(play, extractor):
    whole = "workload.unfinished_tokens=0"
    few, many = (play(f"splice + {extractor}", whole, branches=count) for count in (2, 6))
    # The lead-in, and with `transcript` the history's last token.
    per_branch = len(BROADCASTS) * (1 + (extractor == "transcript"))
    growth = broadcast_prefill(many.trace) - broadcast_prefill(few.trace)
    assert growth == pytest.approx(4 * per_branch, abs=2)
    assert many.result.usage.graft_fallbacks == 0


@pytest.mark.parametrize("before", [20, 48])
def test_no_part_of_a_stop_string_stays_in_the_text(qwen, tmp_path, before):
    """SGLang fixes the text after 50 tokens, so the later stop string straddles that point."""
    decoding = Decoding(80, stop="STOP", regex=f"a{{{before}}}STOPb{{20}}")
    with (
        serve(qwen.overrides, tmp_path) as served,
        Session(HttpEngine(served.connection)) as session,
    ):
        reply = session.generate(Prompt((1, 2, 3), "extraction"), decoding)
    assert (reply.text, len(reply.tokens), reply.stopped) == ("a" * before, before + 4, True)
