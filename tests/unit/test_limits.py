"""What the launch and the estimate refuse, and what an estimate says that it does not know."""

import pytest

from cpt_sgl.cost.pool_size import pool_tokens
from cpt_sgl.errors import CptError
from cpt_sgl.forecast.caveats import caveats
from cpt_sgl.forecast.costs import row_for
from cpt_sgl.forecast.forecast import forecast
from cpt_sgl.methods.catalogue import method_of
from cpt_sgl.model.architecture import KNOWN_MODELS, Architecture, architecture_of
from cpt_sgl.server.flags import plan_server
from cpt_sgl.server.machine import Machine
from tests.support.command import FORMAT_1, json_lines
from tests.support.scripted import settings_for

SMALL = ("branches=2", "max_tokens=4096")
FP8 = "+server.args.kv_cache_dtype=fp8_e4m3"
STATIC = "+server.args.mem_fraction_static=0.85"
GRAPHS = "cuda_graph_max_bs_decode"


def row(*keys):
    settings = settings_for("hardware=h100", *SMALL, *keys)
    return row_for(settings, architecture_of(settings.model), forecast(settings))


@pytest.fixture
def launch(monkeypatch):
    """Plans a launch on the machine that `hardware` describes."""

    def plan(*keys):
        settings = settings_for("hardware=h100", *keys)
        monkeypatch.setattr(Machine, "here", lambda _: Machine.assumed(settings))
        return plan_server(settings, method_of(settings).needs())

    return plan


def said(*keys):
    settings = settings_for("hardware=h100", *keys)
    return list(caveats(settings, architecture_of(settings.model)))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("server.tp_size=3", "32 attention heads cannot be dealt evenly to 3 GPUs"),
        ("+server.args.tp=6", "evenly to 6 GPUs"),
        ("+server.args.kv_cache_dtype=int3", "there is no kv_cache_dtype int3"),
        ("+server.args.kv_cache_dtype=nvfp4", "this GPU lacks nvfp4"),
        ("method=splice_cue +server.args.speculative_algorithm=EAGLE", "cannot work with"),
        ("method=splice_cue +server.args.page_size=4", "a page size of 4"),
        ("method=splice_cue +server.args.disable_radix_cache=true", "the radix cache off"),
        ("method=splice_cue model=gpt_oss_20b", "sliding-window"),
        ("+server.args.port=1", "set server.port"),
    ],
)
def test_what_the_launch_refuses_the_estimate_marks(launch, keys, cause):
    with pytest.raises(CptError, match=cause):
        launch(*keys.split())
    assert cause in row(*keys.split()).obstacle


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("server.kv_tokens=2000000", "a KV pool of 2,000,000 tokens is beyond"),
        ("server.host_cache=40", "beyond the 246 GiB of main memory"),
        (f"hardware.capability=8.0 {FP8}", "this GPU lacks fp8_e4m3"),
    ],
)
def test_where_sglang_may_make_do_the_launch_only_warns(launch, keys, cause):
    (doubt,) = launch(*keys.split()).doubts
    assert cause in doubt
    assert cause in row(*keys.split()).obstacle


@pytest.mark.parametrize("replicas", [1, 3])
def test_every_replica_needs_a_host_cache(launch, replicas):
    keys = ("server.kv_tokens=400000", "server.host_cache=10", f"server.dp_size={replicas}")
    # Qwen3-4B keeps keys and values of 8 heads of 128 in 36 layers, in two bytes each.
    size = replicas * 10 * 400_000 * (2 * 8 * 128 * 36 * 2) / 2**30
    assert f"a host cache of {size:,.0f} GiB" in launch(*keys).doubts[0]


@pytest.mark.parametrize(
    "keys",
    ["server.tp_size=8", "server.tp_size=16", "server.dp_size=3", "server.host_cache=3", FP8],
)
def test_a_sound_server_has_no_obstacle(launch, keys):
    assert launch(keys).doubts == ()
    assert row(keys).obstacle is None


def test_a_pool_beyond_the_memory_is_priced_at_what_fits():
    assert row("server.kv_tokens=2000000").deployment.pool == row().deployment.pool


@pytest.mark.parametrize(
    "flag", ["max_running_requests=8", "disable_radix_cache=true", "disable_cuda_graph=true", "x=0"]
)
def test_a_flag_that_is_not_modelled_is_named(flag):
    (warning,) = said(f"+server.args.{flag}")
    assert f"does not model server.args.{flag.partition('=')[0]};" in warning


@pytest.mark.parametrize(
    "key", [FP8, "+server.args.tp=2", "+server.args.disable_cuda_graph=false", "server.dp_size=4"]
)
def test_what_is_modelled_and_checked_gets_no_warning(key):
    assert said(key) == []


@pytest.mark.parametrize(
    ("keys", "doubts"),
    [
        ("hardware=l40s server.tp_size=2", ["never checked on this GPU", "over PCIe"]),
        ("hardware=rtx_4090", ["derived"]),
        ("hardware=rtx_5090", ["derived"]),
        ("server.tp_size=8", ["more than 2 GPUs"]),
        ("model=gpt_oss_20b server.drafts=4", ["up to 12%", "drafts were timed only on one H100"]),
        ("model=qwen3_30b_a3b +server.args.quantization=fp8", ["in fp8 take up to twice"]),
    ],
)
def test_all_doubts_of_the_seconds_stand_in_one_line(keys, doubts):
    (line,) = said(*keys.split())
    assert [doubt for doubt in doubts if doubt in line] == doubts
    assert line.count(";") == len(doubts) - 1


@pytest.mark.slow
def test_json_has_the_approximation_and_the_warnings(cpt):
    keys = ("hardware=h100", "--json", *SMALL)
    for line in json_lines(cpt("estimate", "method=leap", "+server.args.x=1", *keys).out):
        assert "no model of leap" in line["approximation"]
        assert "server.args.x" in line["warnings"][0]
    for line in json_lines(cpt("estimate", *keys).out):
        assert (line["approximation"], line["warnings"]) == (None, [])


def test_incomplete_hardware_names_all_that_is_missing(cpt):
    done = cpt("estimate", "hardware=base", "hardware.kv_read_tb_s=1")
    missing = ("memory_gb", "weights_read_tb_s", "attention_tflop_s", "matmul_tflop_s")
    assert done.code == 1
    assert f"lacks {', '.join(f'hardware.{key}' for key in missing)}." in done.err
    assert "cpt doctor" in done.err


def test_pools_are_near_those_in_public_logs_of_sglang():
    server, roomy = (settings_for(*keys).server for keys in ((), (STATIC,)))
    on_an_l4 = pool_tokens(Architecture.of(KNOWN_MODELS["Qwen/Qwen3-8B"]), roomy, 22.49)
    assert on_an_l4 == pytest.approx(24_094, rel=0.05)
    mixture = KNOWN_MODELS["Qwen/Qwen3-30B-A3B-Thinking-2507"]
    in_fp8 = Architecture.of({**mixture, "quantization_config": {"quant_method": "fp8"}})
    h100 = settings_for("hardware=h100").hardware.memory_gb
    assert pool_tokens(in_fp8, server, h100) == pytest.approx(392_920, rel=0.05)


@pytest.mark.parametrize(
    ("keys", "limit"),
    [
        ("hardware=rtx_4090", 128),
        ("hardware=l40s", 128),
        ("hardware=l40s branches=24 concurrency=2", 96),
        ("hardware=l40s branches=512", 256),
        ("hardware=l40s branches=8", None),
        ("hardware=h100", None),
        # Qwen3-8B leaves a small pool on this card, of which more graphs would take too much.
        ("hardware=rtx_4090 model=qwen3_8b", 64),
        ("hardware=rtx_4090 model=qwen3_8b branches=256", None),
        (f"hardware=rtx_4090 +server.args.{GRAPHS}=16", 16),
        ("hardware=rtx_4090 +server.args.disable_cuda_graph=true", None),
    ],
)
def test_cuda_graphs_reach_the_branches_where_the_memory_allows(launch, keys, limit):
    assert launch(*keys.split()).flags.get(GRAPHS) == limit


def test_more_graphs_cost_the_pool_2_mib_each():
    usual, raised = (row("hardware=l40s", f"branches={k}").deployment.pool for k in (8, 64))
    assert usual - raised == pytest.approx((128 - 32) * 2 * 2**20 / 147_456, rel=0.02)


@pytest.mark.slow
def test_a_run_is_priced_for_more_branches_than_it_had(cpt):
    def decoding(branches):
        done = cpt("estimate", "--from", str(FORMAT_1), "--json", f"branches={branches}")
        return json_lines(done.out)[0]["flops"]["exact"]["decode"], done.err

    (own, quiet), (more, warning) = decoding(2), decoding(4)
    assert more == pytest.approx(2 * own, rel=0.02)
    assert "The run had 2 branches" in warning
    assert "The run had" not in quiet
