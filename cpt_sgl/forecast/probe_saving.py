"""The time that a job saves by going on from a shared probe."""

from dataclasses import replace

from cpt_sgl.cost.formulas import Work
from cpt_sgl.cost.timing import Timing
from cpt_sgl.forecast.duration import Deployment, duration
from cpt_sgl.forecast.forecast import Forecast


def probe_saving(plan: Forecast, deployment: Deployment, timing: Timing) -> float:
    """Returns the probe's seconds, less those to prefill every running branch again.

    It errs low: the probe's last extractions are left out, and some layouts restore less.
    """
    workload, tokens = plan.workload, plan.workload.probe_tokens()
    if not tokens:
        return 0
    short = workload.settings.replace(max_tokens=min(tokens, workload.settings.max_tokens))
    probe = Forecast(replace(workload, settings=short, given_lengths=workload.lengths), plan.weight)
    restoring, prompt = Work(), short.workload.prompt_tokens
    running = sum(length > tokens for length in workload.lengths)
    restoring.add(prompt, prompt + tokens, times=running * plan.weight)
    return (
        duration(probe, deployment, timing).total - timing.prefill(restoring) / deployment.replicas
    )
