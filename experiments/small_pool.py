"""The reference workload on KV pools that hold only part of it, from the real server's counts."""

import json
import os
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from statistics import median

from cpt_sgl.config import override
from cpt_sgl.forecast.forecast import forecast
from cpt_sgl.forecast.workload import Workload
from cpt_sgl.report.figures import CostBar, stacked_costs
from cpt_sgl.server.probes import ask
from experiments.flops import PETA, YARDSTICK, Measurement, measure, save_tiny_model, workload_for
from experiments.support.harness import Findings, arguments, serve, use_one_thread
from experiments.support.server_log import prefilled_in, whole_log

FACTOR = 16
# What an 80 GB and a 24 GB GPU hold of Qwen3-4B.
LARGE_POOL, SMALL_POOL, SMALL_K = 430_000, 66_000, 16
# By the GB of main memory: the largest host cache that `auto` takes beside the large pool.
HOST_POOLS = {128: 1.5, 256: 3.3, 384: 5}
# PFLOPs: the most without a host cache, and the figure on a roomy pool.
TARGETS = {"prefix + fork": (78, 65.9), "hybrid + cue": (69, 37.9), "splice + cue": (68, 24.0)}
CPT = (YARDSTICK, *TARGETS)
# For the ledger alone. They use their real prompts, a token a byte, so LeaP's contexts are long.
RIVALS = {
    "deepconf": ("method.window=128", "method.check_tokens=32"),
    "leap": ("branches=16", "method.step_tokens=128", "method.summary_tokens=16"),
}
PARTS = ("80gb", "host", "24gb", "lengths", "replicas")


@dataclass(frozen=True)
class Played:
    measured: Measurement
    # From the server's log.
    decode_steps: int
    prefilled: int

    @property
    def petaflops(self) -> float:
        return self.measured.flops.computed / PETA

    @property
    def lost(self) -> float:
        return (self.measured.flops.lost_to_eviction or 0) / PETA

    @property
    def ledger(self) -> int:
        usage = self.measured.result.usage
        return usage.prompt_tokens - usage.cached_tokens

    @property
    def ledger_error(self) -> float:
        return abs(self.ledger / self.prefilled - 1)

    def cells(self, is_estimated: bool) -> list[str]:
        usage = self.measured.result.usage
        counts = (self.decode_steps, self.ledger, self.prefilled, usage.host_tokens)
        faults = (usage.retractions, usage.graft_fallbacks)
        estimate = f"{self.measured.estimated / PETA:.1f}" if is_estimated else ""
        flops = (f"{self.petaflops:.1f}", f"{self.lost:.1f}", estimate)
        return [*flops, *(f"{n:,}" for n in (*counts, *faults))]


Play = Callable[..., Played]


class Study:
    def __init__(self, model: Path, folder: Path) -> None:
        self.findings, self._model, self._folder = Findings(folder), model, folder
        self.bars: list[CostBar] = []
        self.errors: list[float] = []

    def one_large_gpu(self) -> None:
        with self._server(LARGE_POOL, "80 GB, no host cache") as play:
            for name in (*CPT, "parallel"):
                before, after = self._pair(play, name, name)
                steps = after.decode_steps / before.decode_steps
                self.findings.at_most(f"{name}: decode steps, with admission", steps, 1.3)
                self._check_ledger(f"{name}, no host cache", after)
                self.bars.append(CostBar.of(name, [after.measured.flops]))
                if name in TARGETS:
                    most = TARGETS[name][0]
                    self.findings.at_most(f"{name}: PFLOPs", after.petaflops, most, "{:.1f}")
            for name, keys in RIVALS.items():
                self._check_ledger(f"{name}, no host cache", play(name, _workload(name, *keys)))

    def small_host_caches(self) -> None:
        for memory, pools in list(HOST_POOLS.items())[:-1]:
            title = f"80 GB, {memory} GB of main memory"
            with self._server(LARGE_POOL, title, f"server.host_cache={pools}") as play:
                for name in CPT:
                    self._check_ledger(f"{name}, {memory} GB", play(name, _workload(name)))

    def large_host_cache(self) -> None:
        memory = max(HOST_POOLS)
        host = f"server.host_cache={HOST_POOLS[memory]}"
        with self._server(LARGE_POOL, f"80 GB, {memory} GB of main memory", host) as play:
            for name in (*CPT, "parallel", *RIVALS):
                run = play(name, _workload(name, *RIVALS.get(name, ())))
                self._check_ledger(f"{name}, host cache", run)
                if name not in RIVALS:
                    self.bars.append(CostBar.of(f"{name}, host cache", [run.measured.flops]))
                if name in TARGETS:
                    gap = abs(run.petaflops / TARGETS[name][1] - 1)
                    self.findings.at_most(f"{name}, host cache: from roomy", gap, 0.03, "{:.1%}")

    def one_small_gpu(self) -> None:
        with self._server(SMALL_POOL, f"24 GB, K={SMALL_K}, no host cache") as play:
            for name in CPT:
                self._pair(play, name, name, f"branches={SMALL_K}")

    def real_lengths(self, file: Path) -> None:
        with self._server(LARGE_POOL, "80 GB, real lengths, hybrid + cue") as play:
            for lengths in _long_tailed(file):
                label = f"median {median(lengths):,.0f}, longest {max(lengths):,}"
                self._pair(play, label, "hybrid + cue", lengths=lengths)

    def two_replicas(self) -> None:
        name = "hybrid + cue"
        half = forecast(_workload(name).settings).peak_kv_tokens // 2
        os.environ.setdefault("SGLANG_CPU_OMP_THREADS_BIND", "0|1")
        with self._server(half, f"two replicas of {half:,} tokens", "server.dp_size=2") as play:
            gap = play(name, _workload(name)).petaflops / TARGETS[name][1] - 1
        self.findings.at_most(f"{name}, two replicas: from roomy", gap, 0.1, "{:.1%}")

    def _pair(
        self, play: Play, label: str, name: str, *keys: str, lengths: Sequence[int] = ()
    ) -> tuple[Played, Played]:
        """Without admission, and with it. What is evicted from `splice` then acts as `append`."""
        plain = _workload(name.replace("splice", "append"), *keys, lengths=lengths)
        before = play(f"{label.replace('splice', 'append')}, no admission", plain, admission=False)
        return before, play(label, _workload(name, *keys, lengths=lengths))

    def _check_ledger(self, label: str, run: Played) -> None:
        self.findings.at_most(f"{label}: ledger against log", run.ledger_error, 0.02, "{:.1%}")

    @contextmanager
    def _server(self, pool: int, title: str, *keys: str) -> Iterator[Play]:
        rows = []
        server = [override("model.path", self._model), f"server.kv_tokens={pool // FACTOR}", *keys]
        server += ["server.splice=true", "+server.args.decode_log_interval=1"]
        with serve(server, self._folder) as served:
            read = partial((self._folder / "server.log").read_text, "utf-8")
            log = partial(whole_log, partial(ask, served.connection), read)

            def play(label: str, workload: Workload, admission: bool = True) -> Played:
                print(f"{title}, {label}: ", end="", file=sys.stderr, flush=True)
                start = len(log())
                measured = measure(workload, served, admission=admission)
                lines = log()[start:]
                run = Played(measured, lines.count("Decode batch"), prefilled_in(lines))
                if is_estimated := admission and label not in RIVALS:
                    self.errors.append(abs(measured.error))
                rows.append([label, *run.cells(is_estimated)])
                return run

            yield play
        flops = ["PFLOPs", "lost to eviction", "estimate"]
        counts = ["decode steps", "prefilled, ledger", "prefilled, log", "from the host"]
        self.findings.table([title, *flops, *counts, "retractions", "graft fallbacks"], rows)


def _workload(name: str, *keys: str, lengths: Sequence[int] = ()) -> Workload:
    return replace(workload_for(name, "reference", FACTOR, *keys), given_lengths=lengths)


def _long_tailed(file: Path) -> list[list[int]]:
    """Of the problems whose median branch gets a broadcast, the three with the longest tail."""
    groups = [json.loads(line)["lengths"][:64] for line in file.read_text().splitlines()]
    long = [lengths for lengths in groups if median(lengths) > 6 * 2048]
    return sorted(long, key=lambda lengths: median(lengths) / max(lengths))[:3]


def main() -> int:
    parser = arguments("small_pool", __doc__)
    parser.add_argument("--branches", type=Path, help="JSON Lines with real branches' `lengths`")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    options = parser.parse_args()
    # SGLang's guess at a request's output is a length like any other.
    os.environ["SGLANG_CLIP_MAX_NEW_TOKENS_ESTIMATION"] = str(4096 // FACTOR)
    use_one_thread()
    with tempfile.TemporaryDirectory() as scratch:
        study = Study(save_tiny_model(Path(scratch)), options.output)
        if "80gb" in options.only:
            study.one_large_gpu()
        if "host" in options.only:
            study.small_host_caches()
            study.large_host_cache()
        if "24gb" in options.only:
            study.one_small_gpu()
        if "lengths" in options.only and options.branches:
            study.real_lengths(options.branches)
        if "replicas" in options.only:
            study.two_replicas()
    study.findings.at_most(
        "worst error of `cpt estimate`", max(study.errors, default=0), 0.1, "{:.1%}"
    )
    if study.bars:
        title = "Reference workload on one 80 GB GPU's pool: the server's counts, for Qwen3-4B"
        figure = stacked_costs(study.bars, title=title)
        figure.savefig(options.output / "small_pool.png", dpi=150)
    return study.findings.finish()


if __name__ == "__main__":
    sys.exit(main())
