"""All checks for a run or a sweep, in order."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from typing import TypeVar

from cpt_sgl.client.connection import TransientError
from cpt_sgl.doctor.check import Check, Named
from cpt_sgl.doctor.decoding import FASTEST, FLAGS, SHARED, TOKENS, Comparison
from cpt_sgl.doctor.drafts import DraftTrial, try_drafts
from cpt_sgl.doctor.machine import check_machine
from cpt_sgl.doctor.model import check_notes, check_thinking
from cpt_sgl.doctor.plan import check_pool
from cpt_sgl.doctor.serving import Serving
from cpt_sgl.doctor.speed import Speed
from cpt_sgl.errors import CptError
from cpt_sgl.forecast.context import at_context
from cpt_sgl.forecast.forecast import forecast
from cpt_sgl.methods.catalogue import method_of
from cpt_sgl.problems.loading import load_problems
from cpt_sgl.records import Problem
from cpt_sgl.runs.servers import Servers
from cpt_sgl.runs.setup import set_up
from cpt_sgl.server.devices import describe_hardware
from cpt_sgl.settings import DatasetSettings, Settings

T = TypeVar("T")


def examine(jobs: Sequence[Settings], servers: Servers) -> Iterator[Named]:
    """Yields each check with its name.

    Of a sweep over models, it checks only the first model's jobs.
    """
    alike = [job for job in jobs if job.model == jobs[0].model]
    if len(alike) < len(jobs):
        advice = "Add model=NAME to check each of the others."
        yield "models", Check("warning", f"only {jobs[0].model.name} is checked", advice)
    # The job that asks most of the server.
    settings = max(alike, key=lambda j: (method_of(j).needs().grafts, j.method.name == "cpt"))
    device = None if settings.server.url else str(servers.plan(settings).flags["device"])
    machine = list(check_machine(device))
    yield from machine
    problems = yield from _datasets(alike)
    if any(check.status == "failure" for _, check in machine):
        return
    with ExitStack() as stack:
        try:
            setup = stack.enter_context(set_up(settings, problems[settings.dataset], servers))
        except CptError as error:
            yield "server", Check("failure", "it cannot serve this run", str(error))
            return
        facts, environment, serving = setup.facts, setup.environment, Serving(setup)
        backend = environment.decode_backend or "unknown"
        details = {"versions": environment.versions, "server_flags": facts.flags}
        yield (
            "server",
            Check("ok", f"{describe_hardware(environment)}, {backend} attention", details=details),
        )
        yield from (("set-up", Check("warning", text)) for text in setup.other_warnings)
        no_graft = Check("skipped", "this run grafts nothing")
        posed = [(job, problems[job.dataset]) for job in alike]
        context = setup.searcher.context_length
        sized = [(at_context(job, context), len(problems[job.dataset]) or 1) for job in alike]
        speed = Speed(setup, forecast(at_context(settings, context)))
        checks: list[tuple[str, Callable[[], Check]]] = [
            ("a repeated prompt hits", serving.repeated_prompt),
            ("a board is computed once", serving.shared_board),
            ("a fork finds its branch", serving.fork),
            ("the host cache gives back", serving.host_cache),
            ("an abort ends a request", serving.abort),
            (
                "a graft is right",
                serving.graft if method_of(settings).needs().grafts else lambda: no_graft,
            ),
            ("its thinking is recognised", partial(check_thinking, setup.searcher)),
            ("it writes notes that parse", partial(check_notes, setup.searcher)),
            ("the pool holds the run", partial(check_pool, posed, setup)),
            ("rates", speed.check_rates),
        ]
        yield from ((name, _guarded(check)) for name, check in checks)
        own, trial = problems[settings.dataset], None
        if facts.speculation is not None:
            tried = _guarded(partial(try_drafts, setup.searcher, own))
            trial = tried if isinstance(tried, DraftTrial) else None
            yield TOKENS, tried.check() if isinstance(tried, DraftTrial) else tried
        rate = trial.tokens_per_step if trial else None
        yield "duration", _guarded(partial(speed.check_duration, sized, rate))
        comparison = _guarded(partial(Comparison.begun_on, setup, alike, trial))
    if isinstance(comparison, Comparison):
        yield from comparison.finish(servers, own)
        return
    if facts.speculation is None:
        yield TOKENS, Check("skipped", "this server has no drafts; server.drafts=4 tries them")
    yield SHARED, comparison
    yield FASTEST, comparison
    yield FLAGS, Check("skipped", "none, since no ways of decoding were compared")


def _guarded(check: Callable[[], T]) -> T | Check:
    try:
        return check()
    except (CptError, TransientError) as error:
        return Check("failure", "a request failed", str(error))


def _datasets(
    jobs: Sequence[Settings],
) -> Generator[Named, None, dict[DatasetSettings, list[Problem]]]:
    problems: dict[DatasetSettings, list[Problem]] = {}
    for dataset in dict.fromkeys(job.dataset for job in jobs):
        try:
            said: list[str] = []
            problems[dataset] = load_problems(dataset, said.append)[: dataset.limit]
            yield "dataset", Check("ok", "; ".join(said))
        except CptError as error:
            problems[dataset] = []
            yield "dataset", Check("failure", "it cannot be read", str(error))
    return problems
