"""On a GPU: `cpt_shared` beside fa3, and the reference workload beside the model of time.

It needs neither weights nor a network. The server has Qwen3-4B's shape and random weights, whose
text no draft would guess. So SGLang is made to accept as many drafts as it does in real traces.
"""

import os
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import torch
from transformers import AutoConfig, AutoModelForCausalLM

from cpt_sgl.config import load_settings, override
from cpt_sgl.cost.timing import Timing
from cpt_sgl.doctor.speed import deployment_on
from cpt_sgl.errors import CptError
from cpt_sgl.forecast.drafts import Drafts
from cpt_sgl.forecast.duration import duration
from cpt_sgl.forecast.forecast import Forecast
from cpt_sgl.forecast.machine import server_of
from cpt_sgl.forecast.workload import Workload
from cpt_sgl.model.architecture import KNOWN_MODELS
from cpt_sgl.runs.servers import Servers
from cpt_sgl.runs.setup import Setup, set_up
from cpt_sgl.runtime.gpu.check import TOLERANCES
from cpt_sgl.runtime.gpu.shapes import gpu_obstacles
from cpt_sgl.server.drafts import empty_the_trie
from cpt_sgl.server.machine import Machine, driver_fault, visible_gpus
from experiments.support.attention_on_noise import Case, compare
from experiments.support.harness import SUPPORT, Findings, Served, arguments, with_hook
from experiments.support.tiny import byte_tokenizer
from experiments.support.workload import REFERENCE, play

METHODS = ("parallel", "hybrid_cue", "cpt", "splice_cue", "yardstick")
# The reference workload's mean step before the broadcasts and after them, as far as 80 GB hold it.
CASES = [
    Case(*sizes, nodes) for sizes in ((64, 520, 6000), (24, 14_000, 16_000)) for nodes in (1, 4)
]
H100_POOL = 423_000
SERVER = (
    "hardware=h100",
    "server.device=cuda",
    "server.drafts=4",
    "server.attention_backend=cpt_shared",
    "server.splice=true",
    # What 256 GB of main memory give at full size.
    "server.host_cache=3",
)
MOST_SLOWDOWN = 1.25


def attention(findings: Findings) -> None:
    rows, errors = [], []
    for case in CASES:
        alone, ours = compare(case)
        times = [f"{each.microseconds:,.0f}" for each in (alone, ours)]
        faster = f"{alone.microseconds / ours.microseconds:.2f}×"
        sizes = [case.branches, f"{case.board:,}", f"{case.own:,}", case.nodes]
        rows.append([*sizes, *times, faster, f"{alone.error:.1e}", f"{ours.error:.1e}"])
        errors.append(ours.error)
    header = ["branches", "shared tokens", "own", "tokens a step", "µs, fa3 alone", "µs, ours"]
    findings.table([*header, "faster", "error, fa3 alone", "error, ours"], rows)
    # Unlike Python's max, this keeps a NaN.
    worst = float(torch.tensor(errors).max())
    findings.at_most("the error of cpt_shared", worst, TOLERANCES[torch.bfloat16], "{:.1e}")
    torch.cuda.empty_cache()


def save_random_model(folder: Path, layers: int | None) -> Path:
    """SGLang's own dummy weights are so small that attention is uniform, which hides errors."""
    tokenizer = byte_tokenizer()
    tokenizer.save_pretrained(folder)
    sizes = KNOWN_MODELS["Qwen/Qwen3-4B-Thinking-2507"] | {
        "dtype": "bfloat16",
        "eos_token_id": tokenizer.eos_token_id,
    }
    sizes["num_hidden_layers"] = layers or sizes["num_hidden_layers"]
    with torch.device("cuda"):
        AutoModelForCausalLM.from_config(AutoConfig.for_model(**sizes)).save_pretrained(folder)
    torch.cuda.empty_cache()
    return folder


def modelled_seconds(workload: Workload, tokens_per_step: float | None, setup: Setup) -> float:
    """Models the workload as it was played, on that server's pool and the settings' hardware."""
    sizes = workload.settings.workload.replace(tokens_per_step=tokens_per_step)
    settings, model = workload.settings.replace(workload=sizes), setup.searcher.architecture
    assert settings.hardware is not None
    timing = Timing(settings.hardware, model, server_of(settings, model))
    plan = Forecast(Workload(settings, workload.factor), as_played=True)
    return duration(plan, deployment_on(setup, 1), timing).total


def workloads(findings: Findings, keys: Sequence[str], factor: int, folder: Path) -> None:
    """Plays every method on one server, so that all have the same flags."""
    settings, rows, seconds = load_settings([*keys, "method=parallel"]), [], {}
    os.environ.update(with_hook(SUPPORT / "accepted_drafts"))
    os.environ["SGLANG_SIMULATE_ACC_LEN"] = str(Drafts.of(settings).tokens_per_step)
    with Servers(folder) as servers, set_up(settings, [], servers) as setup:
        searcher = setup.searcher
        served = Served(setup.connection, searcher.chat, searcher.context_length, setup.facts)
        for name in METHODS:
            schedule = [] if name == "parallel" else REFERENCE
            workload = Workload(load_settings([*keys, f"method={name}", *schedule]), factor)
            empty_the_trie(setup.connection)
            result, _ = play(workload, served)
            seconds[name] = measured = result.latency.total
            modelled = modelled_seconds(workload, result.tokens_per_step, setup)
            prefilled = result.usage.prompt_tokens - result.usage.cached_tokens
            counts = [f"{prefilled:,}", f"{result.tokens_per_step or 1:.2f}"]
            error = f"{modelled / measured - 1:+.0%}"
            rows.append([name, *counts, f"{measured:.1f}", f"{modelled:.1f}", error])
            print(*rows[-1], file=sys.stderr)
    header = [f"lengths / {factor}", "tokens prefilled", "tokens a step", "seconds, measured"]
    findings.table([*header, "modelled", "the model's error"], rows)
    slowdown = seconds["hybrid_cue"] / seconds["parallel"]
    findings.at_most("hybrid_cue over parallel, at this size", slowdown, MOST_SLOWDOWN)


def main() -> int:
    parser = arguments("gpu", __doc__)
    parser.add_argument("overrides", nargs="*", help="such as hardware=a100 or server.drafts=0")
    parser.add_argument("--only", choices=("attention", "workload"))
    parser.add_argument(
        "--factor", type=int, choices=(2, 4, 8, 16), default=16, help="divides lengths"
    )
    parser.add_argument("--layers", type=int, help="fewer than the model's 36")
    options = parser.parse_args()
    if fault := driver_fault():
        raise CptError(fault)
    gpu = visible_gpus()[0]
    findings = Findings(options.output, gpu.name)
    if options.only != "workload":
        if obstacles := list(gpu_obstacles(Machine.of_gpu(gpu).capability)):
            raise CptError(f"{obstacles[0]}: give --only workload server.attention_backend=null")
        attention(findings)
    if options.only != "attention":
        with tempfile.TemporaryDirectory() as scratch:
            model = override("model.path", save_random_model(Path(scratch), options.layers))
            pool = f"server.kv_tokens={H100_POOL // options.factor}"
            keys = [model, pool, *SERVER, *options.overrides]
            workloads(findings, keys, options.factor, options.output)
    return findings.finish()


if __name__ == "__main__":
    try:
        sys.exit(main())
    except CptError as error:
        sys.exit(f"error: {error}")
