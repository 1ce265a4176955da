"""A row of `cpt estimate`: all the costs of one way to solve a problem."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from cpt_sgl.cost.flops import weighted_sum
from cpt_sgl.cost.formulas import kv_bytes
from cpt_sgl.cost.server_sizes import gpus_of, size_flag
from cpt_sgl.cost.timing import Seconds, Timing
from cpt_sgl.errors import CptError
from cpt_sgl.forecast.caveats import caveats
from cpt_sgl.forecast.drafts import Drafts
from cpt_sgl.forecast.duration import Deployment, duration, forecast_reads
from cpt_sgl.forecast.forecast import Forecast
from cpt_sgl.forecast.machine import deployment_of, server_of
from cpt_sgl.forecast.probe_saving import probe_saving
from cpt_sgl.methods.cpt.method import Cpt
from cpt_sgl.model.architecture import Architecture
from cpt_sgl.records import Flops
from cpt_sgl.server.flags import launch_of
from cpt_sgl.server.machine import Machine
from cpt_sgl.server.needs import Needs
from cpt_sgl.settings import Settings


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
    # Where the model may be far off.
    warnings: tuple[str, ...]
    # None without `hardware`.
    seconds: Seconds | None
    gpus: int
    tokens_per_step: float = 1
    # The part of `gpu_hours` that is saved if another job has made the probe.
    probe_gpu_hours: float = 0

    @property
    def gpu_hours(self) -> float:
        return self.gpus * self.seconds.total / 3600 if self.seconds else 0


def row_for(settings: Settings, model: Architecture, plan: Forecast) -> Row:
    """Prices a forecast. `plan` may have another method than `settings`. Raises CptError."""
    method, server = plan.workload.settings.method, server_of(settings, model)
    name, chosen = (m.variant if isinstance(m, Cpt) else m.name for m in (method, settings.method))
    deployment, seconds, saved = deployment_of(settings, model, plan), None, 0.0
    if settings.hardware is not None:
        if size_flag(server, "pp_size", 1) > 1:
            raise CptError(
                "there is no model of pipeline parallelism: use server.tp_size or dp_size"
            )
        timing = Timing(settings.hardware, model, server)
        seconds = duration(plan, deployment, timing)
        if settings.share_probe:
            saved = probe_saving(plan, deployment, timing)
    return Row(
        name,
        name == chosen,
        plan.flops(model, deployment.cache),
        plan.peak_kv_tokens,
        kv_bytes(model, plan.peak_kv_tokens, settings.branches, server),
        round(forecast_reads(plan, deployment.cache, model, server)),
        deployment,
        _obstacle(settings, plan, deployment.pool, model),
        tuple(caveats(settings, model)),
        seconds,
        gpus_of(server),
        Drafts.of(plan.workload.settings).tokens_per_step,
        gpus_of(server) * saved / 3600,
    )


def weighted_row(terms: Sequence[tuple[float, Row]]) -> Row:
    """Sums one method's rows for several problems. The sizes are the largest problem's."""
    largest = max((row for _, row in terms), key=lambda row: row.kv_tokens)
    times = [row.seconds * share for share, row in terms if row.seconds]
    return replace(
        largest,
        flops=weighted_sum([(share, row.flops) for share, row in terms]),
        kv_read_bytes=round(sum(share * row.kv_read_bytes for share, row in terms)),
        obstacle=next((row.obstacle for _, row in terms if row.obstacle), None),
        seconds=sum(times, Seconds()) if times else None,
        probe_gpu_hours=sum(share * row.probe_gpu_hours for share, row in terms),
    )


def _obstacle(
    settings: Settings, plan: Forecast, pool: int | None, model: Architecture
) -> str | None:
    method = plan.workload.settings.method
    needs = method.needs() if isinstance(method, Cpt) else Needs()
    launch = launch_of(settings, needs, Machine.assumed(settings), model)
    for obstacle in launch.obstacles():
        return obstacle.cause
    if pool is not None and plan.longest_request > pool:
        return "the longest request is larger than the KV pool"
    return None
