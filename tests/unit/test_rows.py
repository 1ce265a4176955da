"""The rows of `cpt estimate`: their server, their warnings, their means, and a sweep's sums."""

import shutil
from dataclasses import replace
from types import SimpleNamespace

import pytest
from pytest import approx

from cpt_sgl.config import compose
from cpt_sgl.cost.timing import Seconds
from cpt_sgl.errors import CptError
from cpt_sgl.folder.reader import RunReader
from cpt_sgl.forecast import estimates
from cpt_sgl.forecast.caveats import approximation, caveats
from cpt_sgl.forecast.costs import row_for, weighted_row
from cpt_sgl.forecast.duration import Deployment
from cpt_sgl.forecast.forecast import forecast
from cpt_sgl.forecast.machine import deployment_of
from cpt_sgl.forecast.sweep_costs import sweep_costs, sweep_jobs
from cpt_sgl.model.quantisation import Quantisation
from tests.support.command import FORMAT_1
from tests.support.scripted import settings_for
from tests.support.toy import EXPERTS, FULL, GPU, RECURRENT, model_of, server_with

EVEN = ("method=parallel", "sampling.ignore_eos=true", "max_tokens=100", "branches=4")
MODEL, GIB = model_of(), 2**30


def on(hardware=GPU, args=None, **keys):
    return settings_for(*EVEN).replace(hardware=hardware, server=server_with(args, **keys))


def row(settings):
    return row_for(settings, MODEL, forecast(settings))


def test_a_row_has_the_forecast_s_sizes_and_the_hours_of_all_gpus():
    found = row(on(tp_size=2, dp_size=3))
    assert found.name == "parallel"
    assert found.is_chosen is True
    assert found.gpus == 6
    assert (found.kv_tokens, found.kv_bytes) == (920, 920 * 120)
    assert found.kv_read_bytes == 4 * sum(range(521, 620)) * 120
    assert replace(found, seconds=Seconds(1200)).gpu_hours == 2
    assert (row(on(None)).seconds, row(on(None)).gpu_hours) == (None, 0)


def test_a_row_of_another_method_than_the_configured_one_is_not_chosen():
    found = row_for(settings_for(), MODEL, forecast(on(None)))
    assert found.name == "parallel"
    assert found.is_chosen is False


def test_a_row_says_why_its_run_would_fail():
    assert row(on(kv_tokens=620)).obstacle is None
    assert row(on(kv_tokens=619)).obstacle == "the longest request is larger than the KV pool"
    assert "cannot be dealt evenly" in row(on(tp_size=3)).obstacle
    with pytest.raises(CptError, match="pipeline parallelism"):
        row(on(args={"pp_size": 2}))


def test_a_mean_row_averages_the_costs_and_keeps_the_largest_sizes_and_any_obstacle():
    one = row(on())
    small = replace(one, kv_tokens=1, kv_read_bytes=10, seconds=Seconds(1, 2), obstacle="no")
    large = replace(one, kv_tokens=9, kv_read_bytes=30, seconds=Seconds(3, 6))
    mean = weighted_row([(1.5, small), (1.5, large)])
    assert (mean.kv_tokens, mean.kv_read_bytes, mean.seconds) == (9, 60, Seconds(6, 12))
    assert mean.flops.exact.decode == approx(3 * one.flops.exact.decode)
    assert mean.obstacle == "no"


def deployment(settings, need=0, model=MODEL):
    return deployment_of(settings, model, SimpleNamespace(needed_kv_tokens=lambda *_: need))


def test_a_given_pool_is_cut_down_to_what_the_card_holds():
    card, half = GPU.replace(memory_gb=4.5), {"mem_fraction_static": 0.5}
    room = (2 * GIB - 2 * (3000 + 2 * 143)) // 120
    assert deployment(on(card, half)).pool == room
    assert deployment(on(card, half, kv_tokens=room + 9)).pool == room
    assert deployment(on(card, half, kv_tokens=700, host_cache=2.5, dp_size=3)) == Deployment(
        700, 1750, 3, 1
    )
    assert deployment(on(None, host_cache=2.5)) == Deployment(None, 0, 1, 1)


def test_graphs_for_all_the_branches_in_flight_come_out_of_the_pool():
    small = on(GPU.replace(memory_gb=24.0)).replace(branches=20)
    more = deployment(small).pool - deployment(small.replace(concurrency=2)).pool
    # The limit rises from 48 to 2 × 40, and each graph takes 2 MiB.
    assert more == approx(32 * 2 * 2**20 * 23.5 / 24 / 120, abs=1)


@pytest.mark.parametrize(
    ("keys", "model", "pools"),
    [
        ({}, MODEL, 8.0),
        ({"dp_size": 2}, MODEL, 4.0),
        ({"tp_size": 2}, MODEL, 6.3),
        # Of what is spare, SGLang grants n / (2n - 1) to n GPUs, and we take 95% of that.
        ({"tp_size": 4}, model_of((replace(FULL, kv_heads=4, kv_width=5), 3)), 5.4),
        ({}, model_of((FULL, 3), (RECURRENT, 1)), 4.2),
    ],
)
def test_the_host_cache_is_what_the_main_memory_holds(keys, model, pools):
    pool = 10**7
    # Ten times the pool's 1.2 GB are spare.
    machine = GPU.replace(main_memory_gb=10 + 12.01e9 / GIB)
    found = deployment(on(machine, kv_tokens=pool, **keys), 100 * pool, model)
    assert found.host == approx(pools * pool, abs=1)


def test_there_is_no_host_cache_without_a_need_a_gpu_or_spare_memory():
    assert deployment(on(kv_tokens=1000), need=1600).host == 2000
    assert deployment(on(kv_tokens=1000), need=1000).host == 0
    for hardware in (None, GPU.replace(device="cpu"), GPU.replace(main_memory_gb=9)):
        assert deployment(on(hardware, kv_tokens=1000), need=1600).host == 0


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (["method=leap"], "no model of leap"),
        (["method=parallel", "method.inject.source=x"], "injected notes"),
        (["method=parallel", "method.inject.share=0.5"], "injected notes"),
        (["early_stop=decided"], "without early_stop"),
    ],
)
def test_what_a_forecast_only_approximates(keys, words):
    assert words in approximation(settings_for(*keys))
    assert approximation(settings_for(*EVEN)) is None


@pytest.mark.parametrize(
    ("settings", "model", "words"),
    [
        ({}, MODEL, None),
        ({"tp_size": 2}, MODEL, None),
        ({"tp_size": 3}, MODEL, "on more than 2 GPUs"),
        ({"hardware": GPU.replace(has_nvlink=False)}, MODEL, None),
        ({"hardware": GPU.replace(has_nvlink=False), "tp_size": 2}, MODEL, "over PCIe"),
        ({"hardware": GPU.replace(caveat="it is a toy")}, MODEL, "less sure: it is a toy."),
        ({}, model_of((EXPERTS, 1)), "by up to 12%"),
        ({}, model_of((EXPERTS, 1), quantisation=Quantisation(1.0)), "experts in fp8"),
        ({"args": {"quantization": "fp8"}}, MODEL, "with quantised weights"),
        ({"args": {"quantization": "novel"}}, MODEL, "not model server.args.quantization;"),
        ({"hardware": None}, model_of((RECURRENT, 1)), "reuses less"),
        ({"drafts": 4}, MODEL, "steps with drafts"),
        ({"hardware": None, "args": {"speculative_algorithm": "ngram"}}, MODEL, None),
        (
            {"attention_backend": "cpt_shared", "args": {"attention_backend": "cpt_cpu"}},
            MODEL,
            "the gain of cpt_shared",
        ),
        ({"attention_backend": "fa3"}, MODEL, "not model server.attention_backend=fa3;"),
        ({"args": {"a": None, "b": False, "c": 0}}, MODEL, "not model server.args.c;"),
        ({"args": {"cuda_graph_max_bs_decode": 9}}, MODEL, "decode (but for its memory);"),
    ],
)
def test_each_doubt_gets_its_own_warning(settings, model, words):
    warnings = list(caveats(on(**settings), model))
    assert len(warnings) == (0 if words is None else 1)
    assert all(words in warning for warning in warnings)


def test_speculation_of_another_kind_is_named_with_its_flag():
    kind, flag = caveats(on(None, {"speculative_algorithm": "EAGLE"}), MODEL)
    assert "speculative decoding by EAGLE" in kind
    assert "server.args.speculative_algorithm" in flag


@pytest.fixture
def played(monkeypatch):
    """The forecasts that are priced. Each row reads as many bytes as its first branch is long."""
    plans, template = [], row(on(None))

    def priced(settings, model, plan):
        plans.append(plan)
        method = plan.workload.settings.method
        name = getattr(method, "variant", method.name)
        return replace(template, name=name, kv_read_bytes=plan.workload.lengths[0])

    monkeypatch.setattr(estimates, "row_for", priced)
    monkeypatch.setattr(estimates, "in_parallel", lambda work, items: list(map(work, items)))
    return plans


def test_every_layout_and_extractor_is_priced_with_the_user_s_own_and_parallel(played):
    settings = settings_for()
    assert len(estimates.planned_costs(settings, MODEL)) == 5 * 3 + 1
    own = settings.replace(method=settings.method.replace(layout="lab.Mine"))
    names = [each.name for each in estimates.planned_costs(own, MODEL)]
    assert names[15:] == [*(f"lab.Mine + {e}" for e in ("transcript", "fork", "cue")), "parallel"]
    assert len(estimates.planned_costs(settings_for("method=leap"), MODEL)) == 1


@pytest.fixture
def run(tmp_path):
    """Six results of 10 requests each, whose FLOPs are also their branches' lengths."""
    reader = RunReader(shutil.copytree(FORMAT_1, tmp_path / "run"))
    first = next(reader.results())
    results = [
        first.replace(
            usage=first.usage.replace(requests=10),
            flops=first.flops.replace(exact=first.flops.exact.replace(computed=size)),
            branches=[branch.replace(tokens=size) for branch in first.branches],
        )
        for size in (60, 10, 50, 20, 13, 27)
    ]
    reader.results_path.write_text("".join(f"{each.model_dump_json()}\n" for each in results))
    return reader


@pytest.mark.parametrize(
    ("requests", "sample"),
    [(1, [27]), (29, [13, 50]), (30, [13, 27, 60]), (900, [10, 13, 20, 27, 50, 60])],
)
def test_a_sample_is_spread_over_a_run_s_costs_and_scaled_to_its_mean(
    played, run, requests, sample
):
    settings = run.settings().replace(max_tokens=100)
    rows, count, whole = estimates.finished_costs(run, settings, settings, MODEL, requests)
    assert (count, whole, len(rows)) == (len(sample), 6, 16)
    assert [plan.workload.lengths[0] for plan in played[:count]] == sample
    assert {each.kv_read_bytes for each in rows} == {30}
    assert len({each.name for each in rows}) == 16


@pytest.mark.parametrize(("times", "weight"), [(3, 3), (0.5, 1)])
def test_beyond_a_run_s_own_branches_each_stands_for_several(played, run, times, weight):
    stored = run.settings()
    wanted = stored.replace(branches=int(times * stored.branches))
    estimates.finished_costs(run, stored, wanted, MODEL, 1)
    assert played[0].weight == weight
    assert len(played[0].workload.lengths) * weight == wanted.branches


def test_a_run_that_cannot_be_priced_is_refused(run):
    stored = run.settings()
    with pytest.raises(CptError, match="used early_stop"):
        estimates.finished_costs(run, stored.replace(early_stop="decided"), stored, MODEL, 1)
    with pytest.raises(CptError, match="no finished result of CPT"):
        estimates.finished_costs(run, settings_for(*EVEN), stored, MODEL, 1)


def sweep(*keys):
    return sweep_costs(sweep_jobs(compose([*EVEN, "hardware=h100", *keys], sweep=True), None))


@pytest.mark.slow
def test_a_sweep_joins_the_jobs_that_differ_only_in_their_problems():
    jobs = sweep("dataset=aime25,math500", "repeats=2", "branches=2,4", "method=parallel,leap")
    assert {job.name: job.problem_runs for job in jobs} == {
        f"method={method} branches={count}": 2 * (30 + 500)
        for method in ("parallel", "leap")
        for count in (2, 4)
    }
    for job in jobs:
        assert job.row.kv_tokens == 520 + 100 * int(job.name[-1])
        assert job.gpu_hours == approx(1060 * job.row.seconds.total / 3600)
        assert (job.approximation is not None) == ("leap" in job.name)


@pytest.mark.slow
def test_jobs_that_sample_otherwise_share_a_forecast_unless_drafts_forbid_it():
    plain, forbidden = sweep("server.drafts=4", "sampling.min_p=0.0,0.1")
    assert plain.row.obstacle is None
    assert "min_p" in forbidden.row.obstacle
    (job,) = sweep("dataset=aime25,aime26")
    assert (job.name, job.problem_runs) == ("parallel", 60)
