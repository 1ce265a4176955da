"""`server.drafts` on the real server."""

import re
from collections import Counter
from itertools import product
from pathlib import Path

import openai
import pytest
import torch
from scipy.stats import chisquare
from transformers import AutoModelForCausalLM

from cpt_sgl.folder.reader import RunReader
from experiments.flops import workload_for
from experiments.support.harness import serve, with_hook
from experiments.support.server_log import prefilled_in
from experiments.support.workload import play
from tests.support.command import json_lines
from tests.support.endpoint import ask, endpoint
from tests.support.real import A_WHOLE_NOTE, INVARIANTS, fresh, running, tokens
from tests.support.small_pool import FACTOR, SIZES

pytestmark = pytest.mark.xdist_group("drafts")

DRAFTS, POOL = "server.drafts=4", 3600
# Qwen3-4B's, for which a workload is priced.
KV_BYTES_PER_TOKEN = 2 * 36 * 8 * 128 * 2


@pytest.fixture(scope="module")
def drafting(tiny_qwen):
    tap = with_hook(Path(__file__).parents[1] / "support" / "step_tap")
    keys = (DRAFTS, "server.splice=true", f"server.kv_tokens={POOL}")
    with running(tiny_qwen, *keys, environment=INVARIANTS | tap) as server:
        yield server


def played(server, name, folder, *keys):
    # The client admits only as much as fits a smaller pool, which short branches can fill.
    with serve([*server.overrides, "server.kv_tokens=2000"], folder) as served:
        start = len(server.whole_log())
        result, trace = play(workload_for(name, "reference", FACTOR, *SIZES, *keys), served)
    return result, trace, server.whole_log()[start:]


@pytest.mark.parametrize(
    ("name", "temperature", "branches"),
    [
        *product(["prefix + fork", "hybrid + cue", "parallel"], [0.0], [3, 14]),
        ("hybrid + cue", 0.3, 14),
        ("splice + cue", 0.3, 14),
    ],
)
def test_it_writes_the_tokens_of_plain_decoding_and_the_ledger_is_true(
    drafting, qwen, tmp_path, name, temperature, branches
):
    keys = (f"sampling.temperature={temperature}", f"branches={branches}")
    plain, _, _ = played(qwen, name, tmp_path, *keys)
    result, trace, log = played(drafting, name, tmp_path, *keys)
    assert [b.text for b in result.branches] == [b.text for b in plain.branches]
    assert (result.usage.waits > 0) == (branches == 14), "only the larger search fills the pool"
    assert result.usage.retractions == result.usage.graft_fallbacks == 0
    assert 1.1 < result.tokens_per_step <= 4
    assert plain.tokens_per_step is None

    steps = [tuple(map(int, step)) for step in re.findall(r"verified (\d+) (\d+)", log)]
    positions, contexts = map(sum, zip(*steps, strict=True))
    assert sum(r.verify_steps + r.drafts for r in trace.requests) == positions
    assert result.usage.prompt_tokens - result.usage.cached_tokens == prefilled_in(log)
    assert result.kv_read_bytes == pytest.approx(contexts * KV_BYTES_PER_TOKEN, rel=0.05)


def test_sampled_tokens_have_the_model_s_distribution(drafting):
    prompt, count, top_k = tokens(12, "prompt"), 1200, 3
    model = AutoModelForCausalLM.from_pretrained(drafting.model)
    expected = {(): 1.0}
    for _ in range(3):
        with torch.no_grad():
            logits = model(torch.tensor([[*prompt, *start] for start in expected])).logits[:, -1]
        top, ids = logits.topk(top_k)
        expected = {
            (*start, int(ids[row, at])): share * float(top[row].double().softmax(-1)[at])
            for (row, (start, share)), at in product(enumerate(expected.items()), range(top_k))
        }
    seen, accepted, scope = Counter(), 0, fresh()
    for first in range(0, count, 60):
        sampling = {"max_new_tokens": 5, "temperature": 1, "top_k": top_k, "ignore_eos": True}
        seeded = [sampling | {"sampling_seed": seed} for seed in range(first, first + 60)]
        body = {"input_ids": [prompt] * 60, "sampling_params": seeded, "extra_key": scope}
        for answer in drafting.send("/generate", body):
            seen[tuple(answer["output_ids"][:3])] += 1
            accepted += answer["meta_info"]["spec_num_correct_drafts"]
    assert accepted > count / 2
    assert seen.keys() <= expected.keys()
    test = chisquare([seen[each] for each in expected], [count * p for p in expected.values()])
    assert test.pvalue > 0.001


@pytest.mark.parametrize(
    "keys", [("method=deepconf", "method.mode=offline"), ("method=hybrid_cue", A_WHOLE_NOTE)]
)
def test_logprobs_and_grammars_are_those_of_plain_decoding(cpt, drafting, qwen, tmp_path, keys):
    def solved(server):
        folder = tmp_path / fresh()
        done = cpt(
            "solve", "Why?", *server.overrides, *keys, "max_tokens=64", f"output_dir={folder}"
        )
        assert done.code == 0, done.err
        (result,) = RunReader(folder).results()
        return result, RunReader(folder).trace(result.id, 0).notes

    (result, notes), (plain, plain_notes) = solved(drafting), solved(qwen)
    assert [note.text for note in notes] == [note.text for note in plain_notes]
    for ours, theirs in zip(result.branches, plain.branches, strict=True):
        assert ours.text == theirs.text
        if theirs.confidence:
            assert ours.confidence.mean == pytest.approx(theirs.confidence.mean, rel=1e-4)
    assert result.shared_trie, "we do not flush a server that others may use"


@pytest.mark.parametrize("behind_a_router", [False, True])
@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (["method=leap"], "sampling.min_p"),
        (["method=parallel", "sampling.presence_penalty=1.0"], "a penalty"),
        (["method=splice_cue", "sampling.min_p=0.1"], "sampling.min_p"),
    ],
)
def test_a_running_server_s_drafts_are_noticed(
    cpt, drafting, tmp_path, monkeypatch, behind_a_router, keys, cause
):
    if behind_a_router:
        monkeypatch.setattr("cpt_sgl.server.handshake.server_info", lambda _: {})
    done = cpt("solve", "Why?", *drafting.overrides, *keys, f"output_dir={tmp_path}")
    assert done.code != 0
    assert f"cannot work with {cause}" in done.err


def test_the_endpoint_refuses_a_request_s_min_p(drafting):
    with endpoint(*drafting.overrides, "method=parallel", "max_tokens=16") as client:
        assert ask(client).usage.completion_tokens == 4 * 16
        for fields in ({"own": {"min_p": 0.1}}, {"model": "leap"}):
            with pytest.raises(openai.BadRequestError, match=r"cannot work with sampling\.min_p"):
                ask(client, **fields)


def test_the_doctor_measures_the_tokens_a_step(cpt, drafting, short_stopwatch):
    done = cpt(
        "doctor", "--json", *drafting.overrides, "method=parallel", "sampling.temperature=0.2"
    )
    checks = {line["check"]: line for line in json_lines(done.out)}
    assert done.code == 0, checks
    assert 1.1 < checks["tokens a step"]["details"]["tokens_per_step"] <= 4


def test_a_repeat_gains_nothing_from_the_one_before_it(cpt, tiny_qwen, tmp_path):
    """With pages and a host cache, which a flush must leave sound too."""
    keys = ["model=demo", f"model.path={tiny_qwen}", "server.device=cpu", DRAFTS, "method=parallel"]
    keys += ["server.kv_tokens=2048", "server.host_cache=2", "+server.args.page_size=16"]
    keys += ["sampling.temperature=0.0", "branches=1", "dataset.limit=1", "repeats=2"]
    assert cpt("run", *keys, f"output_dir={tmp_path}").code == 0
    run = RunReader(tmp_path)
    first, second = run.results()
    assert first.branches == second.branches
    assert first.tokens_per_step == second.tokens_per_step < 3
    assert second.shared_trie is False
    assert second.warnings == []
    (environment,) = run.summary().environments
    assert (environment.drafts, environment.server_flags["max_running_requests"]) == (4, 2048)
