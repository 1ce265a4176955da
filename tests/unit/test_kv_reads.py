"""`kv_read_bytes`, against sums that are written out step by step."""

import csv
import json
import shutil
from dataclasses import replace

import pytest
import yaml

from cpt_sgl.client.engine import Call, Decoding, Prompt
from cpt_sgl.client.http_engine import read_reply
from cpt_sgl.cost.flops import price
from cpt_sgl.cost.formulas import as_served
from cpt_sgl.cost.usage import kv_read_bytes
from cpt_sgl.folder.reader import RunReader
from cpt_sgl.model.architecture import KNOWN_MODELS, Architecture
from cpt_sgl.records import Request
from cpt_sgl.report.cautions import cautions
from cpt_sgl.report.loading import load_runs
from tests.support.command import FORMAT_1, results_in, summary_of
from tests.support.scripted import Model, settings_for, solve

QWEN_CONFIG = KNOWN_MODELS["Qwen/Qwen3-4B-Thinking-2507"]
QWEN = Architecture.of(QWEN_CONFIG)
# Keys and values of 8 heads of 128 in each of 36 layers.
QWEN_VALUES = 2 * 8 * 128 * 36


def request(prompt, output, **others):
    counts = {"prompt_tokens": prompt, "cached_tokens": prompt - 1, "completion_tokens": output}
    return Request(purpose="sampling", step=0, branch=0, started=0, ended=0, **counts, **others)


def tokens_read(requests):
    """Output token i, from the second on, comes from a step that sees the prompt and i tokens."""
    return sum(r.prompt_tokens + i for r in requests for i in range(1, r.completion_tokens))


def read(requests, model=QWEN, **reported):
    return kv_read_bytes(requests, model, as_served(settings_for().server, model, reported))


@pytest.mark.parametrize(
    ("reported", "size"),
    [
        ({"dtype": "auto"}, 2),
        ({"dtype": "float32"}, 4),
        ({"dtype": "float32", "kv_cache_dtype": "fp8_e5m2"}, 1),
        ({"tp_size": 8}, 2),
        # Each of the 8 KV heads is then on two ranks.
        ({"tp_size": 16}, 4),
    ],
)
def test_each_step_reads_its_whole_context_in_the_cache_s_type(reported, size):
    requests = [request(100, 4), request(7, 1), request(50, 0)]
    assert read(requests, **reported) == (101 + 102 + 103) * QWEN_VALUES * size


def test_a_checkpoint_may_ask_for_an_fp8_cache():
    model = Architecture.of(QWEN_CONFIG | {"quantization_config": {"kv_cache_quant_algo": "FP8"}})
    assert read([request(9, 2)], model, kv_cache_dtype="auto") == 10 * QWEN_VALUES
    assert read([request(9, 2)], model, kv_cache_dtype="bf16") == 10 * QWEN_VALUES * 2


def test_a_windowed_layer_reads_its_window_and_a_recurrent_one_its_state():
    windowed = Architecture.of(KNOWN_MODELS["openai/gpt-oss-20b"])
    seen = (127 + 128 + 129 + 130) + (127 + 128 + 128 + 128)
    assert read([request(126, 5)], windowed) == seen * 12 * 2 * 8 * 64 * 2
    sizes = {"linear_num_value_heads": 2, "linear_key_head_dim": 3, "linear_value_head_dim": 5}
    hybrid = Architecture.of(QWEN_CONFIG | sizes | {"full_attention_interval": 4})
    assert read([request(9, 2)], hybrid) == 9 * 10 * 2 * 8 * 128 * 2 + 27 * 2 * 3 * 5 * 4


def test_drafts_cost_flops_and_save_reads():
    # Four steps each check three drafts, so they compute 16 positions for 8 more tokens.
    plain, drafted = [request(1000, 9)], [request(1000, 9, verify_steps=4, drafts=12)]
    assert read(drafted) == read(plain) / 2
    plain_flops, flops = (price(each, QWEN, "whole_traces") for each in (plain, drafted))
    assert flops.exact.decode == 2 * plain_flops.exact.decode
    assert flops.exact.prefill == plain_flops.exact.prefill
    assert flops.paper.estimator == plain_flops.paper.estimator


@pytest.mark.parametrize(("details", "from_the_host"), [(None, 0), ({"device": 3, "host": 4}, 4)])
def test_a_reply_has_the_server_s_counts(details, from_the_host):
    meta = {"finish_reason": {"type": "length"}, "prompt_tokens": 9, "completion_tokens": 0}
    meta |= {"cached_tokens": 7, "cached_tokens_details": details}
    call = Call(Prompt((1,) * 9, "sampling"), Decoding(1), 0, "")
    reply = read_reply({"meta_info": meta, "text": "", "output_ids": []}, call, False)
    assert (reply.prompt_tokens, reply.cached_tokens, reply.host_tokens) == (9, 7, from_the_host)
    assert (reply.retractions, reply.verify_steps, reply.drafts) == (0, 0, 0)


def test_the_server_s_drafts_reach_the_result():
    class Drafting(Model):
        def generate(self, call):
            drafted = {"verify_steps": sent.verify_steps, "drafts": sent.drafts}
            return replace(super().generate(call), **drafted)

    meta = {"finish_reason": {"type": "length"}, "prompt_tokens": 1, "cached_tokens": 0}
    meta |= {"completion_tokens": 0, "spec_verify_ct": 2, "spec_num_proposed_drafts": 6}
    call = Call(Prompt((1,), "sampling"), Decoding(1), 0, "")
    sent = read_reply({"meta_info": meta, "text": "", "output_ids": []}, call, False)
    settings = settings_for("method=parallel", "branches=1")
    plain, drafted = (solve(kind(["a" * 8]), settings)[0] for kind in (Model, Drafting))
    assert (drafted.usage.drafts, drafted.kv_read_bytes) == (6, plain.kv_read_bytes / 4)


@pytest.mark.slow
def test_a_run_reports_the_same_reads_at_any_concurrency(cpt, small, tmp_path):
    done = cpt("run", "-m", *small, "concurrency=1,3", "method=parallel", "--report")
    folders = [tmp_path / "run" / f"concurrency={count}" for count in (1, 3)]
    alone, together = ({r["id"]: r["kv_read_bytes"] for r in results_in(f)} for f in folders)
    requests = RunReader(folders[0]).trace("apples", 0).requests
    # The tiny model has two layers with two KV heads of 16.
    assert alone["apples"] == tokens_read(requests) * 2 * 2 * 2 * 16 * 2
    assert alone == together
    assert "KV read" in done.out
    mean = pytest.approx(sum(alone.values()) / 3)
    assert summary_of(folders[0])["metrics"]["kv_read_bytes"]["mean"] == mean
    report = tmp_path / "run" / "report"
    with (report / "runs.csv").open(encoding="utf-8-sig") as rows:
        assert [float(row["KV read"]) for row in csv.DictReader(rows)] == [mean, mean]
    assert (report / "three_costs.png").exists()


def test_an_old_folder_gets_its_reads_from_its_trace():
    (run,), requests = load_runs([FORMAT_1]), RunReader(FORMAT_1).trace("apples", 0).requests
    assert "kv_read_bytes" not in json.loads((FORMAT_1 / "results.jsonl").read_text())
    # SmolLM2 has 30 layers with 3 KV heads of 64, and ran in float32.
    assert run.metrics.kv_read_bytes.mean == tokens_read(requests) * 30 * 2 * 3 * 64 * 4


@pytest.mark.slow
@pytest.mark.parametrize("lost", ["traces", "model"])
def test_an_old_folder_without_its_traces_or_model_says_that_reads_are_unknown(cpt, tmp_path, lost):
    folder = shutil.copytree(FORMAT_1, tmp_path / "run")
    if lost == "traces":
        shutil.rmtree(folder / "traces")
        assert [result.kv_read_bytes for result in RunReader(folder).results()] == [None]
        return
    config = yaml.safe_load((folder / "config.yaml").read_text())
    config["model"]["path"] = str(tmp_path / "moved")
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    assert any("did not record its KV reads" in text for text in cautions(load_runs([folder])))
    assert cpt("report", folder).code == 0
