"""Our CPU attention backend beside `torch_native`, transformers and the matrix products alone."""

import re
import sys
import uuid
from collections import defaultdict
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

import torch
from transformers import AutoModelForCausalLM, DynamicCache

from cpt_sgl.model.demo import locate
from cpt_sgl.runtime.cpu.layers import PackedLinear
from cpt_sgl.text.tokens import Tokens
from experiments.support.batches import SAMPLING, request, tokens
from experiments.support.harness import Findings, Served, arguments, seconds, serve

# A shared machine's speed drifts, so the contenders take turns, and each figure is a median.
ROUNDS = 3
STEPS = 6
BACKENDS = {
    "torch_native": [
        "server.attention_backend=torch_native",
        "+server.args.sampling_backend=pytorch",
    ],
    "cpt_cpu": [],
}
LIMIT = "matrix products alone"


@dataclass(frozen=True)
class Batch:
    name: str
    branches: int
    shared: int
    private: int
    target: float

    def prompts(self) -> list[Tokens]:
        return [tokens(self.shared, -1) + tokens(self.private, b) for b in range(self.branches)]


BATCHES = (
    Batch("16 branches, 2,000 shared and 200 private tokens", 16, 2000, 200, 4.0),
    Batch("8 branches, 200 private tokens, nothing shared", 8, 0, 200, 1.2),
)


def extend_times(served: Served) -> tuple[float, float]:
    """Seconds for 2,000 cold tokens, and for 10 new ones after them."""
    scope, prefix = uuid.uuid4().hex, tokens(2000, -1)
    return request(served, [prefix], 1, scope), request(served, [prefix + tokens(10, -2)], 1, scope)


def server_step(served: Served, batch: Batch, log: Path) -> float:
    """From the server's own log, since a request's time includes its prefill."""
    scope, prompts = batch.name, batch.prompts()
    request(served, prompts[:1], 1, scope)
    start = len(log.read_text())
    request(served, prompts, STEPS * 4 + 1, scope)
    line = rf"Decode batch, #running-req: {batch.branches},.*throughput \(token/s\): ([\d.]+)"
    speeds = re.findall(line, log.read_text()[start:])[1:]
    return batch.branches / median(map(float, speeds))


def transformers_step(model: Any, batch: Batch) -> float:
    prompts = torch.tensor(batch.prompts())
    # Only decoding is timed, and its speed does not depend on what the cache holds.
    cache = DynamicCache()
    config, held = model.config, prompts.shape[1] - 1
    shape = (batch.branches, config.num_key_value_heads, held, config.head_dim)
    for layer in range(config.num_hidden_layers):
        cache.update(torch.randn(shape), torch.randn(shape), layer)

    def generate(count: int) -> float:
        options = {"min_new_tokens": count, "max_new_tokens": count, "do_sample": True, **SAMPLING}
        mask = torch.ones_like(prompts)
        taken = seconds(
            lambda: model.generate(prompts, attention_mask=mask, past_key_values=cache, **options)
        )
        cache.crop(-count)
        return taken

    return generate(STEPS) / STEPS


def matmul_step(model: Any, batch: Batch) -> float:
    """Every weight matrix times one row per branch, on the faster kernel, which is ours."""
    layers = [module for module in model.modules() if isinstance(module, torch.nn.Linear)]
    rows = {size: torch.randn(batch.branches, size) for size in {x.in_features for x in layers}}
    packed = [(PackedLinear(layer.weight), rows[layer.in_features]) for layer in layers]
    return median(seconds(lambda: [p.apply(None, x) for p, x in packed]) for _ in range(STEPS))


def main() -> int:
    folder = arguments("attention", __doc__).parse_args().output
    findings = Findings(folder)
    model = AutoModelForCausalLM.from_pretrained(locate("demo:smollm2"), dtype=torch.float32)
    prefills: dict[str, list[tuple[float, float]]] = defaultdict(list)
    times: dict[str, list[list[float]]] = defaultdict(lambda: [[] for _ in BATCHES])
    common = ["model=demo", f"+server.args.decode_log_interval={STEPS}"]
    with ExitStack() as stack, torch.inference_mode():
        # An idle server sleeps, so only one works at a time.
        servers = {
            name: stack.enter_context(serve([*common, *own], folder / name))
            for name, own in BACKENDS.items()
        }
        for _ in range(ROUNDS):
            for name, served in servers.items():
                prefills[name].append(extend_times(served))
            for index, batch in enumerate(BATCHES):
                for name, served in servers.items():
                    log = folder / name / "server.log"
                    times[name][index].append(server_step(served, batch, log))
                times["transformers `generate`"][index].append(transformers_step(model, batch))
                times[LIMIT][index].append(matmul_step(model, batch))
    print("seconds a step:", dict(times), file=sys.stderr)
    extends = {name: list(map(median, zip(*own, strict=True))) for name, own in prefills.items()}
    steps = {name: list(map(median, own)) for name, own in times.items()}
    limit = steps[LIMIT]

    findings.table(
        ["", "2,000 tokens cold", "10 more", "share"],
        [[n, f"{c:.2f} s", f"{w:.2f} s", f"{w / c:.1%}"] for n, (c, w) in extends.items()],
    )
    findings.table(
        ["decode tokens/s (share of the limit)", *(batch.name for batch in BATCHES)],
        [
            [name]
            + [
                f"{b.branches / own[i]:.1f} ({limit[i] / own[i]:.0%})"
                for i, b in enumerate(BATCHES)
            ]
            for name, own in steps.items()
        ],
    )
    cold, warm = extends["cpt_cpu"]
    findings.at_most("10 new tokens, as a share of the cold prefill", warm / cold, 0.05, "{:.1%}")
    for batch, theirs, ours in zip(BATCHES, steps["torch_native"], steps["cpt_cpu"], strict=True):
        findings.at_least(f"decode, {batch.name}", theirs / ours, batch.target)
    return findings.finish()


if __name__ == "__main__":
    sys.exit(main())
