"""`server.drafts` in the launcher, admission, the estimate and the report."""

import json
import shutil
from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch

from cpt_sgl.admission.capacity import Capacity
from cpt_sgl.admission.claim import Claim
from cpt_sgl.cost.usage import tokens_per_step
from cpt_sgl.errors import CptError
from cpt_sgl.methods.catalogue import method_of
from cpt_sgl.records import Problem, Request
from cpt_sgl.report.cautions import cautions
from cpt_sgl.report.loading import load_runs
from cpt_sgl.report.tables import overview
from cpt_sgl.runtime.cpu import trees
from cpt_sgl.runtime.cpu.drafts import _draw_after_each_node, accepted_path
from cpt_sgl.runtime.gpu.check import plain_attention
from cpt_sgl.runtime.sharing.plan import Plan, Span
from cpt_sgl.runtime.speculation import Speculation, sampling_obstacles
from cpt_sgl.server import machine
from cpt_sgl.server.drafts import draft_warnings, speculation_on
from cpt_sgl.server.flags import plan_server
from cpt_sgl.server.machine import Gpu
from tests.support.command import FORMAT_1, json_lines, results_in, rows, summary_of
from tests.support.scripted import Model, settings_for, solver_for

DRAFTS, ARGS = "server.drafts=4", "+server.args."
# The root has the children 1 and 2, and 3 is the child of 2.
TREE = [[1, 0, 0, 0], [1, 1, 0, 0], [1, 0, 1, 0], [1, 0, 1, 1]]


def planned(*keys):
    settings = settings_for("server.device=cuda", *keys)
    return plan_server(settings, method_of(settings).needs()).flags


def test_the_launch_sets_what_sglang_needs_and_is_as_before_without_drafts():
    flags = planned(DRAFTS)
    assert (flags["speculative_algorithm"], flags["speculative_num_draft_tokens"]) == ("NGRAM", 4)
    assert flags["max_running_requests"] == 2048
    assert planned(f"{ARGS}speculative_algorithm=NGRAM")["max_running_requests"] == 2048
    assert not [name for name in planned() if name.startswith(("speculative", "max_running"))]


@pytest.mark.parametrize(
    ("capability", "keys", "backend"),
    [("9.0", [], None), ("10.0", [], "flashinfer"), ("9.0", [f"{ARGS}page_size=16"], "flashinfer")],
)
def test_pages_get_the_one_backend_that_takes_trees(monkeypatch, capability, keys, backend):
    monkeypatch.setattr(machine, "visible_gpus", lambda: [Gpu("", "", capability, 80)])
    assert planned(DRAFTS, *keys)["attention_backend"] == backend


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (["method=leap"], "sampling.min_p"),
        (["method=parallel", "sampling.repetition_penalty=1.1"], "a penalty"),
        (["server.attention_backend=fa3", f"{ARGS}page_size=16"], "pages of more than one token"),
        (["server.attention_backend=trtllm_mha"], "pages of more than one token"),
        (["server.device=cpu", "server.attention_backend=torch_native"], "any backend but cpt_cpu"),
        ([f"{ARGS}enable_dp_attention=true"], "DP attention"),
        ([f"{ARGS}pp_size=2"], "pipeline parallelism"),
        ([f"{ARGS}speculative_accept_threshold_acc=0.9"], "speculative_accept_threshold_acc"),
        ([f"{ARGS}speculative_algorithm=EAGLE"], "not both"),
        (["model=gpt_oss_20b"], "attention sinks"),
        (["server.drafts=1"], "give 2 or more"),
        (["server.drafts=17"], "less than or equal to 16"),
    ],
)
def test_what_cannot_work_with_drafts_is_refused_by_name(keys, cause):
    with pytest.raises(CptError, match=cause):
        planned(DRAFTS, *keys)


def test_grafts_go_with_drafts_but_not_with_a_draft_model():
    assert planned(DRAFTS, "server.splice=true")["speculative_algorithm"] == "NGRAM"
    with pytest.raises(CptError, match=r"splice cannot work with speculative decoding by EAGLE"):
        planned(f"{ARGS}speculative_algorithm=EAGLE", "server.splice=true")


def test_a_server_that_the_user_launched_is_checked_too():
    info = {"speculative_algorithm": "NGRAM", "max_running_requests": 48, "device": "cpu"}
    settings, found = settings_for(DRAFTS), Speculation.of(info)
    other_count, cap = draft_warnings(found, info, settings)
    assert "this one has 12" in other_count
    assert "max_running_requests=48" in cap
    assert "decode greedily" in next(sampling_obstacles(settings.sampling, info))
    assert "this one has none" in next(draft_warnings(None, {}, settings))


def test_sinks_are_refused_for_every_tree_of_drafts_and_allowed_for_a_chain():
    eagle = ["model=gpt_oss_20b", f"{ARGS}speculative_algorithm=EAGLE3"]
    assert planned(*eagle, f"{ARGS}speculative_eagle_topk=1")["speculative_algorithm"] == "EAGLE3"
    for key in ("speculative_eagle_topk=4", "speculative_algorithm=ngram"):
        with pytest.raises(CptError, match="attention sinks"):
            planned(*eagle, f"+{ARGS}{key}")


@pytest.mark.slow
def test_sinks_are_refused_on_a_remote_gpu_in_the_doctor_and_in_the_estimate(
    cpt, remote, small, tiny_qwen, tmp_path
):
    model = shutil.copytree(tiny_qwen, tmp_path / "model")
    config = json.loads((model / "config.json").read_text())
    (model / "config.json").write_text(json.dumps(config | {"learnable_sink": True}))
    remote.info = {"speculative_algorithm": "NGRAM", "device": "cuda", "model_path": str(model)}
    assert "attention sinks" in remote.run(f"model.path={model}").err
    doctor = cpt("doctor", *small, f"model.path={model}", f"server.url={remote.url}", "--json")
    assert (doctor.code, "attention sinks" in doctor.out) == (1, True)
    lines = estimated(cpt, "model=gpt_oss_20b", DRAFTS, "method=parallel", "branches=2")
    assert "attention sinks" in lines["parallel"]["obstacle"]


@pytest.mark.parametrize(("tokens", "reserve"), [(4, 20), (12, 24)])
def test_the_reserve_is_sglang_s(tokens, reserve):
    """Twice the larger of the draft tokens and its breadth of ten."""
    assert Speculation.planned(settings_for(f"server.drafts={tokens}").server).reserve == reserve


def test_behind_a_router_a_step_has_its_drafts_and_one_more_token(monkeypatch):
    counts = {"spec_verify_ct": 2, "spec_num_proposed_drafts": 6}
    monkeypatch.setattr("cpt_sgl.server.drafts.probe", lambda *_, **__: counts)
    assert speculation_on(None, {}).tokens == 4


def test_a_branch_ends_before_the_slots_that_are_kept_for_drafts():
    settings = settings_for("method=parallel", "branches=1", "max_tokens=5000")

    def written(speculation):
        solver = solver_for(Model(["a" * 5000]), settings, context=1000)
        solver = replace(solver, speculation=speculation)
        (branch,) = solver.solve(solver.begin(Problem(id="p", question="Q?"), 0))[0].branches
        assert branch.finish_reason == "context"
        return branch.tokens

    assert written(None) - written(Speculation("NGRAM", tokens=4, reserve=20)) == 20


def test_admission_leaves_room_for_drafts_and_for_a_faster_branch():
    claims = [Claim(0, 100, 100 + growth, likely_length=1000) for growth in (200, 260, 400)]
    held = 3 * (100 + 4)
    assert Capacity(1000).free(claims) - Capacity(1000, draft_slots=20).free(claims) == 3 * 40
    # At one speed all three grow by 200. With drafts the others may grow by 260 and 300.
    for slots, need in ((0, held + 600), (20, held + 120 + 760)):
        assert Capacity(need, draft_slots=slots).will_hold(claims)
        assert not Capacity(need - 1, draft_slots=slots).will_hold(claims)


@pytest.mark.parametrize(
    ("drawn", "path"), [([9, 0, 0, 0], [0]), ([5, 7, 0, 0], [0, 1]), ([6, 0, 7, 0], [0, 2, 3])]
)
def test_a_draft_is_accepted_only_below_an_accepted_parent(drawn, path):
    assert accepted_path([1, 5, 6, 7], TREE, drawn) == path


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-5), (torch.bfloat16, 3e-2)])
def test_a_node_attends_to_its_context_and_its_ancestors(dtype, tolerance):
    torch.manual_seed(0)
    keys, values = torch.randn(2, 2000, 2, 16).to(dtype)
    query = torch.randn(12, 2, 3, 16).to(dtype)
    head, *own = torch.randperm(2000).split([1200, 44, 40, 716])
    sequences = [torch.cat([head, own[0]]), torch.cat([head, own[1]]), own[2]]
    tree = torch.tensor(TREE).bool()
    reads = trees.locate(Plan.of([Span((0, 1), 0, 1200)], 3), sequences, tree.expand(3, 4, 4))
    assert len(reads.shared) == 1
    for row, output in enumerate(trees.attend(query, keys, values, reads, 0.25)):
        slots = sequences[row // 4]
        seen = torch.cat([slots[:-4], slots[-4:][tree[row % 4]]])
        expected = plain_attention(query[row].view(1, 6, 16), keys, values, seen, None, 0.25)[0]
        torch.testing.assert_close(output.flatten(0, 1).float(), expected, atol=tolerance, rtol=0)


def test_a_repetition_penalty_lowers_logits_of_either_sign_at_every_node():
    sampling = SimpleNamespace(acc_additive_penalties=None, logit_bias=None, is_all_greedy=True)
    sampling.acc_scaling_penalties = torch.tensor([[2.0, 1.0]])
    logits = torch.tensor([[3.0, 2.0], [-2.0, -3.0]])
    assert _draw_after_each_node(logits, sampling, torch.zeros(2), nodes=2).tolist() == [1, 1]
    assert logits.tolist() == [[1.5, 2.0], [-4.0, -3.0]]


def test_tokens_a_step_leave_out_the_tokens_of_prefills():
    def request(tokens, steps):
        counts = {"prompt_tokens": 9, "cached_tokens": 0, "started": 0, "ended": 0}
        return Request(
            purpose="sampling",
            step=0,
            branch=0,
            completion_tokens=tokens,
            verify_steps=steps,
            **counts,
        )

    assert tokens_per_step([request(9, 2), request(5, 4), request(1, 0)]) == 2
    assert tokens_per_step([request(9, 0)]) is None


def estimated(cpt, *words):
    done = cpt("estimate", "hardware=h100", "--json", *words)
    assert done.code == 0, done.err
    return {line["name"]: line for line in json_lines(done.out)}


@pytest.mark.slow
def test_the_estimate_divides_reads_and_steps_and_multiplies_the_positions(cpt):
    keys = ("method=parallel", "branches=4", "max_tokens=1001", "sampling.ignore_eos=true")
    plain = estimated(cpt, *keys)["parallel"]
    drafted = estimated(cpt, *keys, DRAFTS, "workload.tokens_per_step=2.5")["parallel"]
    assert drafted["kv_read_bytes"] == pytest.approx(plain["kv_read_bytes"] / 2.5)
    assert drafted["flops"]["exact"]["decode"] == pytest.approx(
        1.6 * plain["flops"]["exact"]["decode"]
    )
    # So small a batch only reads the weights, however many positions it has.
    for part, host in (("kv_reads", 0), ("steps", 1001 / 2.5 * (0.0024 + 4 * 0.000122))):
        assert drafted["seconds"][part] == pytest.approx(plain["seconds"][part] / 2.5 + host)
    assert estimated(cpt, *keys, "server.drafts=5")["parallel"]["tokens_per_step"] == pytest.approx(
        2.095
    )
    assert "gpt-oss gains far less" in " ".join(cpt("estimate", *keys, DRAFTS).out.split())
    assert (
        "more than a step can give"
        in cpt("estimate", *keys, DRAFTS, "workload.tokens_per_step=5").err
    )


@pytest.fixture
def drafted_run(tmp_path):
    """The fixture, as if its server had given 1.5 tokens a step from a shared trie."""
    folder = shutil.copytree(FORMAT_1, tmp_path / "run")
    summary, (result,) = summary_of(folder), results_in(folder)
    summary["environments"][0]["drafts"] = 4
    summary["metrics"]["tokens_per_step"] = {"mean": 1.5}
    (folder / "summary.json").write_text(json.dumps(summary))
    result |= {"tokens_per_step": 1.5, "shared_trie": True}
    (folder / "results.jsonl").write_text(json.dumps(result) + "\n")
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "rate"),
    [
        ((), 1.5),
        (("server.drafts=0",), 1),
        (("server.drafts=8",), 2.35),
        (("workload.tokens_per_step=3",), 3),
    ],
)
def test_a_finished_run_is_priced_with_its_own_tokens_a_step(cpt, drafted_run, keys, rate):
    lines = estimated(cpt, "--from", drafted_run, *keys)
    assert lines["prefix + fork"]["tokens_per_step"] == rate
    assert lines["splice + cue"]["obstacle"] is None


def test_the_report_gives_the_tokens_a_step_and_warns_of_latencies(drafted_run, tmp_path):
    runs = load_runs([FORMAT_1, drafted_run])
    found = " ".join(cautions(runs))
    assert "differ in speculative decoding: drafts=4; no drafts" in found
    assert found.count("lower bound: drafts could come from other problems") == 1
    overview(runs).save(tmp_path / "runs.csv")
    table = {"drafts=4" in row["run"]: row for row in rows(tmp_path / "runs.csv")}
    assert [table[has]["tokens a step, with drafts"] for has in (False, True)] == ["", "1.5"]
