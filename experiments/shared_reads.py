"""What the passes of `cpt_shared` load on the real server's batches, and the time to plan them."""

import sys
import tempfile
from array import array
from pathlib import Path
from random import Random
from types import SimpleNamespace
from typing import Any

import torch

from cpt_sgl.config import load_settings, override
from cpt_sgl.cost.timing import Timing
from cpt_sgl.forecast.duration import Deployment, duration
from cpt_sgl.forecast.forecast import Forecast
from cpt_sgl.forecast.workload import Workload
from cpt_sgl.model.architecture import architecture_of
from cpt_sgl.runtime.gpu.shapes import requests_per_tile
from cpt_sgl.runtime.gpu.status import Status
from cpt_sgl.runtime.gpu.tiles import tiles_of
from cpt_sgl.runtime.graft_key import GraftKey
from cpt_sgl.runtime.sharing import members
from cpt_sgl.runtime.sharing.plan import Plan, Planner
from cpt_sgl.server.probes import server_info
from experiments.small_pool import FACTOR, LARGE_POOL
from experiments.support.harness import Findings, Served, arguments, seconds, serve, use_one_thread
from experiments.support.tiny import save_model
from experiments.support.workload import REFERENCE, play

METHODS = ("cpt", "hybrid_cue", "splice_cue")
SHARED = "server.attention_backend=cpt_shared"
BRANCHES, LENGTH, CHUNK, EXTRACTION = 64, 38_912, 2048, 150
BOARD, GRAFTS = 1120, ((13_000, 27_000), (29_000, 30_000), (32_000, 32_800))


def loads(findings: Findings, folder: Path) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        # Four query heads for a KV head, as in Qwen3-4B, so that the tiles are the same.
        sizes: dict[str, Any] = {"num_hidden_layers": 1, "num_key_value_heads": 1, "head_dim": 8}
        model = save_model(Path(scratch), max_position_embeddings=16384, **sizes)
        server = [override("model.path", model), SHARED, "server.splice=true"]
        server.append(f"server.kv_tokens={LARGE_POOL // FACTOR}")
        for drafts in ("server.drafts=0", "server.drafts=4"):
            with serve([*server, drafts], folder) as served:
                for name in METHODS:
                    settings = load_settings([f"method={name}", *REFERENCE, drafts])
                    workload = Workload(settings, FACTOR)
                    share = _loaded_share(workload, served)
                    modelled = _modelled_share(Forecast(workload), drafts)
                    rows.append([f"{name}, {drafts}", f"{share:.3f}", f"{modelled:.3f}"])
                    print(*rows[-1], file=sys.stderr)
                    if not settings.server.drafts:
                        findings.at_most(f"{name}: KV loaded", share, 0.68, "{:.3f}×")
    findings.table(["share of the contexts' KV", "loaded by the passes", "modelled"], rows)


def _loaded_share(workload: Workload, served: Served) -> float:
    (before,) = Status.of_replicas(server_info(served.connection))
    play(workload, served)
    (after,) = Status.of_replicas(server_info(served.connection))
    loaded = after.loaded_tokens - before.loaded_tokens
    return loaded / (after.context_tokens - before.context_tokens)


def _modelled_share(plan: Forecast, drafts: str) -> float:
    def read_seconds(*keys: str) -> float:
        settings = load_settings(["hardware=h100", drafts, *keys])
        assert settings.hardware is not None
        timing = Timing(settings.hardware, architecture_of(settings.model), settings.server)
        return duration(plan, Deployment(LARGE_POOL), timing).kv_reads

    return read_seconds(SHARED) / read_seconds()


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
    planner, total = Planner(), 0.0
    latest: Plan | None = None

    def plan(count: int) -> None:
        nonlocal latest
        planned = planner.plan(members.members_of(runner, [LENGTH] * count, range(count)))
        if planned is not latest:
            latest = planned
            tiles_of(planned, requests_per_tile(4, 4))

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
