"""What the plan of `cpt_shared` loads on the real server's batches, and the time that it takes."""

import os
import sys
import tempfile
from array import array
from pathlib import Path
from random import Random
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from cpt_sgl.runtime.gpu.decoder import Decoder, Shape

from cpt_sgl.config import load_settings, override
from cpt_sgl.cost.formulas import kv_bytes
from cpt_sgl.cost.timing import Timing
from cpt_sgl.forecast.duration import Deployment, duration
from cpt_sgl.forecast.forecast import Forecast
from cpt_sgl.model.architecture import architecture_of
from cpt_sgl.runtime.graft_key import GraftKey
from cpt_sgl.runtime.sharing import members
from cpt_sgl.runtime.sharing.plan import Planner
from experiments.flops import HEADLINE, ROOMY_POOL, save_tiny_model, workload_for
from experiments.small_pool import FACTOR, LARGE_POOL
from experiments.support.harness import (
    SUPPORT,
    Findings,
    arguments,
    seconds,
    serve,
    use_one_thread,
    with_hook,
)
from experiments.support.workload import play

POOLS = {"roomy": ROOMY_POOL, "80 GB": LARGE_POOL // FACTOR}
BRANCHES, LENGTH, CHUNK, EXTRACTION = 64, 38_912, 2048, 150
BOARD, GRAFTS = 1120, ((13_000, 27_000), (29_000, 30_000), (32_000, 32_800))


def loads(findings: Findings, folder: Path) -> None:
    log, rows = folder / "plans.txt", []
    os.environ |= {"CPT_PLAN_LOG": str(log), **with_hook(SUPPORT / "plan_tap")}
    with tempfile.TemporaryDirectory() as scratch:
        model = override("model.path", save_tiny_model(Path(scratch)))
        for title, pool in POOLS.items():
            with serve([model, "server.splice=true", f"server.kv_tokens={pool}"], folder) as served:
                for name in HEADLINE[1:]:
                    log.write_text("")
                    workload = workload_for(name, "reference", FACTOR)
                    result, _ = play(workload, served)
                    contexts, loaded = np.loadtxt(log).sum(axis=0)
                    model_shape = architecture_of(workload.settings.model)
                    token = kv_bytes(model_shape, 1, 1, workload.settings.server)
                    read = (result.kv_read_bytes or 0) / token
                    modelled = _modelled_share(Forecast(workload), pool * FACTOR)
                    shares = (loaded / read, modelled, contexts / read)
                    rows.append([f"{name}, {title}", *(f"{share:.3f}" for share in shares)])
                    findings.at_most(f"{name}, {title}: KV loaded", loaded / read, 0.68, "{:.3f}×")
    columns = ["loaded by the plan", "by `cpt estimate`", "in the server's batches"]
    findings.table(["share of `kv_read_bytes`", *columns], rows)


def _modelled_share(plan: Forecast, pool: int) -> float:
    def read_seconds(*keys: str) -> float:
        settings = load_settings(["hardware=h100", "hardware.shared_read_share=1", *keys])
        assert settings.hardware is not None
        timing = Timing(settings.hardware, architecture_of(settings.model), settings.server)
        return duration(plan, Deployment(pool), timing).kv_reads

    return read_seconds("server.attention_backend=cpt_shared") / read_seconds()


def planning_seconds() -> float:
    """For each step of one chunk of `splice`, at the branches' full length. In the worst order:
    each branch ends its chunk in a step of its own, and so does each extraction."""
    random, table = Random(0), torch.zeros(1, LENGTH, dtype=torch.int32)
    pool = SimpleNamespace(
        start_layer=0, layer_num=1, get_value_buffer=lambda _: torch.ones(1, 8, 128)
    )
    runner = SimpleNamespace(
        page_size=1, token_to_kv_pool=pool, req_to_token_pool=SimpleNamespace(req_to_token=table)
    )
    common = array("q", random.choices(range(150_000), k=LENGTH))

    def request(tokens: "array[int]") -> Any:
        unset = ("input_embeds", "positional_embed_overrides", "multimodal_inputs", "lora_id")
        return SimpleNamespace(
            **dict.fromkeys((*unset, "cache_salt", "extra_key")),
            origin_input_ids=tokens,
            retraction_count=0,
            kv=SimpleNamespace(req_pool_idx=0),
            cpt_graft=GraftKey(scope="problem", source=BOARD, spans=GRAFTS),
        )

    def history() -> "array[int]":
        tokens = array("q", random.choices(range(150_000), k=LENGTH - CHUNK))
        for start, end in ((0, BOARD), *GRAFTS):
            tokens[start:end] = common[start:end]
        return tokens

    histories = [history() for _ in range(BRANCHES)]
    chunks = [request(tokens[:-CHUNK]) for tokens in histories]
    later = [(request(tokens), request(tokens + common[:60])) for tokens in histories]
    planner, decoder = Planner(), Decoder(Shape(32, 8, 128, 132), 256, torch.device("cpu"))
    device, total = torch.zeros(2 * BRANCHES, dtype=torch.long), 0.0

    def plan(count: int) -> None:
        lengths = (device[:count] + LENGTH).tolist()
        batch = members.members_of(runner, lengths, range(count))
        decoder.prepare(planner.plan(batch), lengths, device[:count], device[:count])

    for step in range(CHUNK):
        begun = [notes for at, (_, notes) in enumerate(later) if 0 < step - at <= EXTRACTION]
        running = [later[at][0] if step > at else chunk for at, chunk in enumerate(chunks)]
        members._requests[:] = running + begun
        total += seconds(lambda: plan(len(members._requests)))
    return total / CHUNK


def main() -> int:
    parser = arguments("shared_reads", __doc__)
    parser.add_argument("--only", choices=("planning", "loads"))
    options = parser.parse_args()
    findings = Findings(options.output)
    use_one_thread()
    if options.only != "loads":
        findings.at_most("planning, ms a step", 1000 * planning_seconds(), 0.2, "{:.3f}")
    if options.only != "planning":
        loads(findings, options.output)
    return findings.finish()


if __name__ == "__main__":
    sys.exit(main())
