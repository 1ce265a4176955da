"""Forecasts. The real server checks their cache accounting, in tests/server."""

import os
import shutil
import signal
from operator import attrgetter
from random import Random

import psutil
import pytest
import yaml

from cpt_sgl.errors import CptError
from cpt_sgl.folder.reader import RunReader
from cpt_sgl.forecast.cache import CacheModel
from cpt_sgl.forecast.costs import row_for, weighted_row
from cpt_sgl.forecast.forecast import Cache, Forecast, forecast
from cpt_sgl.forecast.workers import in_parallel
from cpt_sgl.forecast.workload import Workload
from cpt_sgl.model.architecture import architecture_of
from experiments.flops import workload_for
from tests.support.command import FORMAT_1, json_lines, spawn, wait_for
from tests.support.scripted import settings_for

QWEN = architecture_of(settings_for().model)


def cost(*keys):
    return (
        forecast(settings_for("branches=8", "workload.first_notes=200", *keys))
        .flops(QWEN, Cache())
        .paper
    )


def boards(*keys):
    rounds = forecast(settings_for("branches=8", *keys)).rounds
    return [exchange.prompt.step for each in rounds for exchange in each.exchanges[None]][1:]


@pytest.mark.slow
def test_estimate_needs_no_server_and_ranks_the_layouts(cpt):
    rows = {row["name"]: row for row in json_lines(cpt("estimate", "branches=8", "--json").out)}
    names = ["per_branch + transcript", "prefix + fork", "hybrid + cue", "splice + cue", "parallel"]
    totals = [rows[name]["flops"]["paper"]["computed"] for name in names]
    assert totals == sorted(totals, reverse=True)
    assert rows["hybrid + cue"]["kv_tokens"] < rows["append + cue"]["kv_tokens"]
    assert rows["parallel"]["kv_bytes"] == rows["parallel"]["kv_tokens"] * 2 * 36 * 8 * 128 * 2
    assert "not forecast" in cpt("estimate", "method=parallel").out


def test_the_real_schedule_decides_the_broadcasts_unless_the_user_does():
    # Windows of three steps admit 100%, 47%, 21% and then below 10% of the first.
    assert boards() == [9, 10, 11]
    assert boards("method.schedule.tau_start=0.5", "method.schedule.tau_stop=0.3") == [6, 7, 8]
    assert boards("workload.start_step=2", "workload.stop_step=4") == [2, 3]
    assert cost("method.schedule.tau_stop=0").computed > 1.3 * cost().computed


def test_branches_beyond_those_played_are_counted():
    settings = settings_for("method=parallel", "branches=256")
    whole, sampled = Forecast(Workload(settings, 16)), forecast(settings)
    assert sampled.weight == 4
    assert sampled.peak_kv_tokens == pytest.approx(whole.peak_kv_tokens, rel=0.02)
    flops = [each.flops(QWEN, Cache()).exact.computed for each in (sampled, whole)]
    assert flops[0] == pytest.approx(flops[1], rel=0.01)


def test_a_host_cache_gives_back_what_a_small_pool_loses():
    plan = forecast(settings_for("branches=8"))
    roomy, small, helped = (
        plan.flops(QWEN, cache).exact for cache in (Cache(), Cache(60_000), Cache(60_000, 600_000))
    )
    assert small.lost_to_eviction == pytest.approx(small.computed - roomy.computed)
    assert small.lost_to_eviction > 0.05 * roomy.computed
    assert helped.computed == pytest.approx(roomy.computed, rel=0.005)


def test_the_cache_model_evicts_the_least_recently_used_tail():
    cache = CacheModel(9)
    uses = [(1, 2, 3, 4, 5), (1, 2, 6, 7, 8), (1, 2, 3, 4, 5), (9, 9), (1, 2, 3, 4, 5), (1, 2, 6)]
    assert [cache.use(tokens, time) for time, tokens in enumerate(uses)] == [0, 2, 5, 0, 5, 2]


def test_steady_lists_keep_the_yardstick_s_transcripts_cached_and_the_pool_as_it_is():
    keys = ("method.extractor=transcript", "method.layout=per_branch")
    changing, steady = cost(*keys), cost(*keys, "workload.changing_lists=0.5")
    assert steady.extraction < 0.8 * changing.extraction
    assert steady.prefill == pytest.approx(changing.prefill, rel=0.02)


@pytest.mark.slow
def test_a_folder_is_priced_without_importing_what_it_names(cpt, tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / "run")
    config = yaml.safe_load((folder / "config.yaml").read_text())
    config["method"]["layout"] = {"_target_": "not_installed.Layout"}
    config["model"]["trust_remote_code"] = True
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    rows = json_lines(cpt("estimate", "--from", folder, "--json").out)
    assert (len(rows), rows[0]["played"]) == (16, 1)
    assert "all its results" in cpt("estimate", "--from", folder, "server.kv_tokens=900").out


def test_splice_on_a_24_gb_pool_is_what_the_server_counted():
    """15.0 PFLOPs in `experiments.small_pool`, where the notes outlive every evicted branch."""
    workload = workload_for("splice + cue", "reference", 16, "branches=16")
    flops = Forecast(workload).flops(QWEN, Cache(90_000))
    assert flops.paper.computed == pytest.approx(15.0e15, rel=0.05)


def test_a_damaged_result_is_named_by_its_line(cpt, tmp_path):
    run = RunReader(shutil.copytree(FORMAT_1, tmp_path / "run"))
    first = run.results_path.read_text().splitlines()[0]
    run.results_path.write_text(f"{first}\n\n{first[:-40]}\n")
    assert "results.jsonl, line 3, is damaged" in cpt("estimate", "--from", run.path).err


def test_a_mean_row_scales_the_costs_and_keeps_the_largest_sizes():
    keys = ("hardware=h100", "method=parallel", "sampling.ignore_eos=true", "branches=2")
    plans = [settings_for(*keys, f"max_tokens={length}") for length in (3000, 1000)]
    long, short = (row_for(each, QWEN, forecast(each)) for each in plans)
    mean = weighted_row([(1.5, short), (1.5, long)])
    for cost_of in map(attrgetter, ("seconds.total", "flops.exact.decode", "kv_read_bytes")):
        assert cost_of(mean) == pytest.approx(1.5 * (cost_of(short) + cost_of(long)))
    assert mean.kv_tokens == 520 + 2 * 3000


def test_a_worker_that_is_killed_ends_the_estimate():
    with pytest.raises(CptError, match="was killed"):
        in_parallel(lambda number: number and os.kill(os.getpid(), signal.SIGKILL), [0, 1, 0])


@pytest.mark.slow
def test_the_workers_of_a_killed_estimate_end_too():
    with spawn("estimate", "hardware=h100") as process:
        wait_for(psutil.Process(process.pid).children)
        process.kill()
        assert process.communicate(timeout=60)[0] == ""


@pytest.mark.parametrize("seed", range(5))
def test_naming_a_writer_changes_no_hit(seed):
    random, named, plain = Random(seed), CacheModel(60), CacheModel(60)
    texts = [()] * 4
    for time in range(2000):
        writer = random.randrange(4)
        if not texts[writer] or random.random() < 0.3:
            start = random.choice(texts)[: random.randrange(25)]
            texts[writer] = start + tuple(random.choices(range(3), k=random.randint(1, 15)))
        length = random.randint(1, len(texts[writer]))
        hit = named.use(texts[writer], time, length, writer)
        assert hit == plain.use(texts[writer][:length], time)


@pytest.mark.parametrize("model", ["demo", "qwen3_0_6b", "smollm3", "qwen3_4b"])
def test_on_a_preset_the_default_costs_less_than_the_yardstick(model):
    def flops(method):
        settings = settings_for(f"model={model}", f"method={method}", "branches=4")
        return forecast(settings).flops(architecture_of(settings.model), Cache()).exact.computed

    assert flops("cpt") < 0.8 * flops("yardstick")
