"""A row of `cpt estimate`: all the costs of one way to solve a problem."""

import gc
import multiprocessing
import os
import signal
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from cpt_sgl.cost.flops import weighted_sum
from cpt_sgl.cost.formulas import kv_bytes, value_bytes
from cpt_sgl.cost.timing import Seconds, Timing
from cpt_sgl.forecast.duration import Deployment, duration, forecast_reads
from cpt_sgl.forecast.forecast import Forecast
from cpt_sgl.forecast.machine import deployment_of, gpus_of, server_of
from cpt_sgl.methods.cpt.method import Cpt
from cpt_sgl.model.architecture import Architecture
from cpt_sgl.records import Flops
from cpt_sgl.runtime.gpu.shapes import HEAD_SIZES
from cpt_sgl.runtime.switches import SHARED_BACKEND
from cpt_sgl.settings import ServerSettings, Settings

Item = TypeVar("Item")
Output = TypeVar("Output")


@dataclass(frozen=True)
class Row:
    name: str
    is_chosen: bool
    flops: Flops
    kv_tokens: int
    kv_bytes: int
    kv_read_bytes: int
    deployment: Deployment
    # Why a real run would fail.
    obstacle: str | None
    # None without `hardware`.
    seconds: Seconds | None
    gpus: int

    @property
    def gpu_hours(self) -> float:
        return self.gpus * self.seconds.total / 3600 if self.seconds else 0


def row_for(
    settings: Settings, model: Architecture, plans: Sequence[Forecast], scale: float = 1
) -> Row:
    """The mean over `plans`, which have one method, times `scale`."""
    method, server = plans[0].workload.settings.method, server_of(settings, model)
    name, chosen = (m.variant if isinstance(m, Cpt) else m.name for m in (method, settings.method))
    largest, share = max(plans, key=lambda plan: plan.peak_kv_tokens), scale / len(plans)
    deployment, seconds = deployment_of(settings, model, largest), None
    if settings.hardware is not None:
        timing = Timing(settings.hardware, model, server)
        seconds = sum((duration(plan, deployment, timing) * share for plan in plans), Seconds())
    return Row(
        name,
        name == chosen,
        weighted_sum([(share, plan.flops(model, deployment.cache)) for plan in plans]),
        largest.peak_kv_tokens,
        kv_bytes(model, largest.peak_kv_tokens, settings.branches, server),
        round(share * sum(forecast_reads(p, deployment.cache, model, server) for p in plans)),
        deployment,
        _obstacle(plans, deployment.pool, model, server),
        seconds,
        gpus_of(server),
    )


def _obstacle(
    plans: Sequence[Forecast], pool: int | None, model: Architecture, server: ServerSettings
) -> str | None:
    method = plans[0].workload.settings.method
    if server.attention_backend == SHARED_BACKEND and not _suits_shared_reads(model, server):
        return f"{SHARED_BACKEND} needs full attention, heads of 64 or 128, and a 16-bit cache"
    if isinstance(method, Cpt) and method.needs().grafts:
        if value_bytes(server) < 2:
            return "grafts cannot use a quantised cache"
        if model.has_windows or model.is_recurrent:
            return "grafts need full attention in every layer"
    if pool is not None and max(plan.longest_request for plan in plans) > pool:
        return "the longest request is larger than the KV pool"
    return None


def _suits_shared_reads(model: Architecture, server: ServerSettings) -> bool:
    layers = [layer for layer, _ in model.layers]
    is_plain = all(layer.kv_width / 2 in HEAD_SIZES and not layer.window for layer in layers)
    return is_plain and value_bytes(server) >= 2


def in_parallel(work: Callable[[Item], Output], items: Sequence[Item]) -> list[Output]:
    """On all cores. The processes are forked, so only the outputs are pickled."""
    workers = min(len(items), len(os.sched_getaffinity(0)))
    with multiprocessing.get_context("fork").Pool(workers, _adopt, (work, items)) as pool:
        return pool.map(_work_on, range(len(items)), chunksize=1)


_task: Any = None


def _adopt(*task: object) -> None:
    global _task
    _task = task
    # The replays make millions of small objects, and the process is short-lived.
    gc.set_threshold(2_000_000)
    # Signals are the parent's business.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _work_on(index: int) -> Any:
    work, items = _task
    return work(items[index])
