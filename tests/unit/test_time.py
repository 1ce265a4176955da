"""The model of time, and `cpt estimate hardware=...`."""

import pytest
import yaml

from cpt_sgl.config.loader import CONF_DIR
from cpt_sgl.cost.decode_backend import decode_backend
from cpt_sgl.cost.formulas import Work
from cpt_sgl.cost.pool_size import pool_tokens
from cpt_sgl.cost.timing import Timing
from cpt_sgl.cost.weights import weight_bytes
from cpt_sgl.forecast.cache import TieredCache
from cpt_sgl.forecast.costs import row_for
from cpt_sgl.forecast.forecast import forecast
from cpt_sgl.model.architecture import architecture_of
from cpt_sgl.server.flags import plan_server
from cpt_sgl.server.needs import Needs
from cpt_sgl.settings import HardwareSettings
from experiments.gpu_steps import PAPER_SECONDS, STEPS, paper_seconds, step_milliseconds
from experiments.support.workload import REFERENCE
from tests.support.command import FORMAT_1, json_lines
from tests.support.scripted import settings_for

QWEN = architecture_of(settings_for().model)
# Qwen3-4B: a token's KV in bytes, and the weights of its layers and of its head.
KV, LAYERS, HEAD = 147_456, 36 * (2560 * 128 * (2 * 32 + 2 * 8) + 3 * 2560 * 9728), 2560 * 151_936
FP8 = "+server.args.kv_cache_dtype=fp8_e4m3"
EVEN = ("method=parallel", "sampling.ignore_eos=true", "max_tokens=1000", "branches=4")


def row(*keys):
    settings = settings_for("hardware=h100", *keys)
    return row_for(settings, architecture_of(settings.model), forecast(settings))


def timing(*keys):
    settings = settings_for("hardware=h100", *keys)
    return Timing(settings.hardware, architecture_of(settings.model), settings.server)


@pytest.mark.parametrize("step", STEPS, ids=lambda step: f"{step.model}-{step.batch}")
def test_steps_take_what_others_measured(step):
    assert step_milliseconds(step) == pytest.approx(step.milliseconds, rel=step.tolerance)


def test_the_paper_s_run_takes_what_it_reports():
    assert paper_seconds() == pytest.approx(PAPER_SECONDS, rel=0.2)


def test_each_part_of_an_even_run():
    seconds = row(*EVEN).seconds
    assert seconds.kv_reads == pytest.approx(4 * sum(range(521, 1520)) * KV / 3.02e12)
    assert seconds.steps == pytest.approx(1000 * (0.002 + 2 * (LAYERS + HEAD) / 2.67e12))
    pairs = 520 * 521 / 2
    prompt = 2 * LAYERS * 520 / 750e12 + 4 * 36 * 32 * 128 * pairs / 576e12
    assert (seconds.prefill, seconds.host_loads) == (pytest.approx(prompt, rel=0.005), 0)


def test_ranks_share_the_reading_and_pay_for_all_reduces():
    all_reduces = 72 * (7.9e-6 + 10 * 2560 * 2 / 177e9)
    expected = 0.002 + 0.002 + 2 * (LAYERS + HEAD) / 2.67e12 / 4 + all_reduces
    assert timing("server.tp_size=4").step(10) == pytest.approx(expected)
    assert timing("server.tp_size=4").host_loads(1000) == pytest.approx(1000 * KV / 25e9 / 4)
    assert timing().step(1000) == pytest.approx(0.002 + 2000 * (LAYERS + HEAD) / 750e12)
    assert timing().prefill(Work()) == 0


def test_an_fp8_cache_halves_the_bytes_and_reads_them_more_slowly():
    plain, small = row(*EVEN), row(*EVEN, FP8)
    assert small.seconds.kv_reads / plain.seconds.kv_reads == pytest.approx(3.02 / 2.03 / 2)
    assert small.deployment.pool == pytest.approx(2 * plain.deployment.pool, abs=1)
    assert "quantised" in row("method=splice_cue", "branches=2", FP8).obstacle


def test_replicas_and_concurrency():
    one, both = row(*EVEN), row(*EVEN, "server.dp_size=2")
    assert (both.seconds.kv_reads, both.seconds.steps) == pytest.approx(
        (one.seconds.kv_reads / 2, one.seconds.steps)
    )
    each = row(*EVEN, "server.dp_size=2", "concurrency=2")
    assert (2 * each.seconds.total, each.gpu_hours) == pytest.approx(
        (one.seconds.total, one.seconds.total / 3600)
    )
    four = row(*EVEN, "concurrency=4").seconds
    assert (four.kv_reads, 4 * four.steps) == pytest.approx(
        (one.seconds.kv_reads, one.seconds.steps)
    )
    # A problem holds 520 + 4 × 500 tokens on average, so this pool serves two at a time.
    tight = row(*EVEN, "concurrency=4", "server.kv_tokens=5040").seconds
    assert 2 * tight.steps == pytest.approx(one.seconds.steps, rel=0.02)


@pytest.mark.parametrize(
    ("flags", "gpus", "replicas"),
    [
        ("tp=2", 2, 1),
        ("tensor-parallel-size=2 data_parallel_size=3", 6, 3),
        ("tp_size=4 dp=2 enable_dp_attention=true", 4, 2),
        ("tp_size=4 dp_size=3 attn_dp_size=2 enable_dp_attention=true", 12, 6),
        ("pp_size=null", 1, 1),
    ],
)
def test_gpus_are_counted_under_each_of_sglang_s_spellings(flags, gpus, replicas):
    priced = row(*EVEN, *(f"+server.args.{flag}" for flag in flags.split()))
    assert (priced.gpus, priced.deployment.replicas) == (gpus, replicas)


@pytest.mark.parametrize(("given", "tokens"), [(9000, 9000), ("25.6k", 25_600), ("8Ki", 8192)])
def test_a_pool_is_read_as_sglang_reads_it(given, tokens):
    keys = ("server.kv_tokens=5000", f"+server.args.max_total_tokens={given}")
    assert row(*EVEN, *keys).deployment.pool == tokens


@pytest.mark.parametrize(("memory", "tokens"), [(80, 430_000), (24, 66_000), (16, 30_000)])
def test_the_pool_is_that_of_sglang_s_defaults(memory, tokens):
    assert pool_tokens(QWEN, settings_for().server, memory) == pytest.approx(tokens, rel=0.02)


@pytest.mark.parametrize(
    ("model", "gigabytes"),
    [("qwen3_4b", 8.04), ("qwen3_8b", 16.4), ("qwen3_30b_a3b", 61.1), ("gpt_oss_20b", 13.8)],
)
def test_weights_are_as_large_as_the_checkpoints(model, gigabytes):
    settings = settings_for(f"model={model}")
    size = weight_bytes(architecture_of(settings.model), settings.server)
    assert size / 1e9 == pytest.approx(gigabytes, rel=0.05)


@pytest.mark.slow
def test_main_memory_gives_the_host_cache_and_the_user_s_keys_win():
    def sizes(*keys):
        deployment = row("method=parallel", *keys).deployment
        return deployment.pool, round(deployment.host / deployment.pool, 1)

    pool = sizes()[0]
    # Four fifths of what is left after 10 GiB, over the pool's 58.5 GiB.
    assert sizes("hardware.main_memory_gb=128") == (pool, 1.6)
    assert sizes("hardware.main_memory_gb=32") == (pool, 0)
    assert sizes("server.kv_tokens=90000", "server.host_cache=3") == (90_000, 3)
    assert sizes("+server.args.mem_fraction_static=0.5")[0] == int(
        (79.15 * 2**29 - 2 * (LAYERS + HEAD)) / KV
    )
    assert row("method=parallel", "server.host_cache=3").seconds.host_loads > 0


def test_what_left_the_pool_is_loaded_from_the_host():
    cache = TieredCache(pool=5, host=20)
    hits = [cache.use(t, at) for at, t in enumerate([(1, 2, 3), (4, 5, 6), (1, 2, 3, 7), (1, 2)])]
    assert (hits, cache.loaded) == ([0, 0, 3, 2], 3)


def test_the_defaults_of_the_settings_are_those_in_conf():
    base = yaml.safe_load((CONF_DIR / "hardware" / "base.yaml").read_text())
    fields = HardwareSettings.model_fields
    assert base.keys() == fields.keys()
    assert all(base[key] == each.default for key, each in fields.items() if not each.is_required())


@pytest.mark.slow
def test_estimate_adds_seconds_and_fewer_flops_are_not_less_time(cpt):
    done = cpt("estimate", "hardware=h100", *REFERENCE, "--json")
    rows = {r["name"]: r for r in json_lines(done.out)}
    for each in rows.values():
        total, *parts = each["seconds"].values()
        assert list(each["seconds"]) == ["total", "kv_reads", "steps", "prefill", "host_loads"]
        assert total == pytest.approx(sum(parts))
    order = ["parallel", "prefix + fork", "splice + cue", "per_branch + transcript"]
    assert sorted(order, key=lambda name: rows[name]["seconds"]["total"]) == order
    assert "seconds" not in json_lines(cpt("estimate", *EVEN, "--json").out)[0]


@pytest.mark.slow
def test_estimate_names_the_fastest_that_can_run(cpt):
    done = cpt(
        "estimate",
        "branches=4",
        "hardware=h100",
        "hardware.memory_gb=18",
        "workload.first_notes=200",
    )
    assert "Fastest: parallel" in done.out
    assert "would fail: the longest request" in done.out
    assert "blackboard" not in done.out


def test_a_sweep_s_fastest_job_is_named(cpt):
    sweep = ("method=parallel", "branches=4", "max_tokens=2000,500,1000")
    assert (
        "Fastest for each problem: max_tokens=500." in cpt("estimate", "hardware=h100", *sweep).out
    )


@pytest.mark.slow
def test_a_sweep_s_hours_are_the_sum_of_its_jobs(cpt):
    keys = ("experiment=quick", "hardware=h100", "method=parallel,leap", "dataset=aime25,gsm8k")
    jobs = json_lines(cpt("estimate", *keys, "--json").out)
    each = row("method=parallel", "branches=8").seconds.total
    assert [(job["job"], job["problem_runs"]) for job in jobs] == [
        ("method=parallel", 2 * 1349),
        ("method=leap", 2 * 1349),
    ]
    assert jobs[0]["sweep_gpu_hours"] == pytest.approx(4 * 1349 * each / 3600)
    assert "There is no model of leap" in cpt("estimate", *keys).out


@pytest.mark.slow
def test_injected_notes_are_said_to_be_left_out(cpt):
    done = cpt("estimate", "experiment=injection", "hardware=h100", "branches=2")
    assert "no model of injected notes" in done.out


@pytest.mark.slow
@pytest.mark.parametrize("words", [EVEN, (*EVEN, "branches=2,4"), ("--from", FORMAT_1)])
def test_every_kind_of_estimate_warns_once_of_what_it_leaves_out(cpt, words):
    done = cpt("estimate", "hardware=h100", "+server.args.speculative_algorithm=EAGLE", *words)
    assert (done.code, done.err.count("no model of speculative decoding")) == (0, 1)


def test_a_finished_run_is_priced_on_a_gpu(cpt):
    rows = json_lines(cpt("estimate", "--from", FORMAT_1, "hardware=b200", "--json").out)
    assert [r["seconds"]["kv_reads"] for r in rows] == [
        pytest.approx(r["kv_read_bytes"] / 6.85e12, rel=1e-4) for r in rows
    ]


def test_any_other_gpu_can_be_described(cpt, tmp_path):
    (tmp_path / "hardware").mkdir()
    rates = {
        "kv_read_tb_s": 1.0,
        "weights_read_tb_s": 1,
        "attention_tflop_s": 9,
        "matmul_tflop_s": 9,
    }
    config = {"name": "mine", "memory_gb": 24, **rates}
    (tmp_path / "hardware" / "mine.yaml").write_text(yaml.safe_dump(config))
    (mine,) = json_lines(cpt("estimate", "-cd", tmp_path, "hardware=mine", *EVEN, "--json").out)
    assert mine["seconds"]["kv_reads"] == pytest.approx(mine["kv_read_bytes"] / 1e12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (["hardware=h1000"], "rtx_pro_6000"),
        (["hardware=l40s", "model=qwen3_30b_a3b"], "raise server.tp_size"),
        (["hardware=h100", "hardware.kv_read_tb_s=0"], "hardware.kv_read_tb_s"),
        (["hardware=base"], "memory_gb"),
        (["hardware.memory_gb=24"], "hardware=h100"),
        (["branches=2,4"], "hardware=NAME"),
        (["hardware=null"], "not null or a number"),
        (["hardware=h100,4090"], "not null or a number"),
        (["hardware=h100", "branches=range(3,1)"], "has no job"),
        (["hardware=h100", "+server.args.pp_size=2"], "pipeline parallelism"),
        (["hardware=h100", "+server.args.pp_size=1,2"], "pipeline parallelism"),
        (["hardware=h100", "+server.args.pipeline-parallel-size=2"], "pipeline parallelism"),
        (["+server.args.tp_size=two"], "tp_size must be a whole number"),
        (["hardware=h100", "+server.args.dp_size=-1"], "dp_size must be a whole number"),
        (["+server.args.max_total_tokens=many"], "max_total_tokens must be a whole number"),
        (["hardware=h100", "+server.args.mem_fraction_static=85"], "at most 1, not 85"),
        (["hardware=h100", "+server.args.mem_fraction_static=x"], "at most 1, not 'x'"),
    ],
)
def test_bad_hardware_gets_one_clear_error(cpt, keys, cause):
    done = cpt("estimate", "method=parallel", *keys)
    assert done.code == 1
    assert cause in done.err
    assert "Traceback" not in done.err


def test_the_cpu_saves_only_what_is_worth_a_call():
    on_cpu = timing("server.device=cpu")
    assert on_cpu.saved_by_sharing(3, 499) == 0
    assert on_cpu.saved_by_sharing(3, 500) == pytest.approx(2 * 500 * 2 * KV / 3.02e12)


def test_cpt_shared_reads_a_head_once_for_each_tile_of_requests():
    keys = (*EVEN[:3], "branches=40", "server.attention_backend=cpt_shared")
    # A tile holds 32 requests of four query heads, so 40 read the prompt twice.
    tokens = 40 * sum(range(521, 1520)) - 38 * 520 * 1000
    assert row(*keys).seconds.kv_reads == pytest.approx(tokens * KV / 3.02e12)


SHARED, ARGS = "server.attention_backend=cpt_shared", "+server.args."


@pytest.mark.parametrize(
    "keys",
    [
        [],
        [SHARED],
        [f"{ARGS}decode_attention_backend=cpt_shared"],
        [SHARED, f"{ARGS}attention_backend=fa3"],
        [SHARED, f"{ARGS}decode_attention_backend=triton"],
        ["server.attention_backend=fa3", f"{ARGS}attention_backend=triton"],
    ],
)
@pytest.mark.parametrize("device", ["cuda", "cpu"])
def test_the_backend_that_is_priced_is_the_one_that_is_launched(keys, device):
    settings = settings_for(*keys, f"server.device={device}")
    flags = plan_server(settings, Needs()).flags
    launched = flags["decode_attention_backend"] or flags["attention_backend"]
    assert decode_backend(settings.server) == launched


@pytest.mark.slow
@pytest.mark.parametrize("backend", [SHARED, f"{ARGS}decode_attention_backend=cpt_shared"])
@pytest.mark.parametrize(
    ("key", "cause"),
    [
        ("model=gpt_oss_20b", "sliding-window layers"),
        (FP8, "a quantised cache"),
        (f"{ARGS}enable_torch_compile=true", "torch.compile"),
        (f"{ARGS}attn_cp_size=2", "context parallelism"),
    ],
)
def test_a_row_is_marked_if_cpt_shared_would_be_refused(backend, key, cause):
    assert row(*EVEN, backend, key).obstacle == f"cpt_shared cannot work with {cause}"
    assert (row(*EVEN, backend).obstacle, row(*EVEN, key).obstacle) == (None, None)


def test_a_mixture_s_step_routes_and_reads_the_experts_that_its_batch_hits():
    expert, attention = 3 * 2048 * 768, 2048 * 128 * (2 * 32 + 2 * 4)
    hit = 128 * (1 - (120 / 128) ** (16**0.85))
    weights = 48 * (attention + 2048 * 128 + hit * expert) + 2048 * 151_936
    expected = 0.002 + 2 * weights / 2.67e12 + 48 * 30e-6 + 16 * 20e-6
    assert timing("model=qwen3_30b_a3b").step(16) == pytest.approx(expected)


def test_experts_in_four_bits_also_pay_for_their_products():
    products = 2 * 100 * 24 * 4 * 3 * 2880 * 2880 / 250e12
    expected = 24 * 30e-6 + 100 * 20e-6 + products
    assert timing("model=gpt_oss_20b").experts(100) == pytest.approx(expected)
    assert timing().experts(100) == 0
