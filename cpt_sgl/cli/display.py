"""What the terminal shows. Texts go through `plain`, so that they are never read as markup."""

import re
from collections.abc import Iterable, Sequence
from statistics import fmean
from typing import Self

from rich import box
from rich.console import Console
from rich.live import Live
from rich.table import Table
from rich.text import Text

from cpt_sgl.cost.usage import usage_of
from cpt_sgl.folder.reader import RunReader
from cpt_sgl.model.demo import DEMO_NOTICE
from cpt_sgl.records import Cost, Estimate, Failure, Metrics, Result, Summary, footnotes
from cpt_sgl.runs.pace import Pace
from cpt_sgl.runs.runner import Observer
from cpt_sgl.search.state import Search
from cpt_sgl.settings import TASKS_WITH_A_VOTE, Settings
from cpt_sgl.standing import Doubt, marked, standing_of
from cpt_sgl.text import units

JOINED = "*"

out = Console(highlight=False, markup=False, emoji=False)
err = Console(stderr=True, highlight=False, markup=False, emoji=False, soft_wrap=True)


def plain(text: str, style: str = "", most: int | None = None) -> Text:
    text = re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)
    return Text(text if most is None or len(text) <= most else f"{text[: most - 1]}…", style)


def printable(text: str) -> str:
    """Keeps lines and tabs, and shows what else a terminal would obey as an escape."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)


def warn(text: str) -> None:
    err.print(plain(f"warning: {text}", "yellow"))


def say(text: str, style: str = "") -> None:
    out.print(plain(text, style), soft_wrap=True)


def table(*columns: str) -> Table:
    result = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for index, column in enumerate(columns):
        result.add_column(column, justify="right" if index else "left", overflow="fold")
    return result


class Terminal(Observer):
    """Shows a live line for each running problem.

    In a log, it writes a line whenever a step changes.
    """

    def __init__(self, pace: Pace | None = None) -> None:
        self._pace = pace
        self._live = Live(console=err, auto_refresh=False, transient=True, redirect_stdout=False)
        self._logged: set[tuple[object, ...]] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None:
        self._live.stop()

    def progress(self, summary: Summary, active: Sequence[Search]) -> None:
        done = f"[{summary.finished}/{summary.planned}]"
        started = [search for search in active if search.branches]
        lines = {
            (
                search.problem.id,
                search.repeat,
                search.status.step,
                search.status.phase,
            ): _status(done, search)
            for search in started
        }
        if err.is_terminal:
            self._live.start()
            self._live.update(Text("\n").join(lines.values()), refresh=True)
        else:
            for key in (key for key in lines if key not in self._logged):
                err.print(lines[key])
            self._logged = set(lines)

    def finished(self, result: Result) -> None:
        self._live.stop()
        votes = ", ".join(f"{vote.answer[:20]} ×{len(vote.branches)}" for vote in result.votes[:4])
        in_parts = " in two parts" if result.probe and result.probe.has_joined_latency else ""
        seconds = marked(units.seconds(result.latency.total), result.standings["latency"])
        flops = marked(units.flops(result.flops.exact.computed), result.standings["flops"])
        votes = f"; votes: {votes or 'none'}" if result.task in TASKS_WITH_A_VOTE else ""
        say(f"{result.id} #{result.repeat}: {verdict(result)}{votes}; {seconds}{in_parts}, {flops}")
        if result.scoring_error is not None:
            err.print(Text(printable(result.scoring_error), "red"))
        if (pace := self._pace) is not None:
            pace.add(result)
            if pace.left:
                left = f"{units.count(pace.left, 'problem run')} left, about "
                left += units.duration(pace.seconds_left)
                err.print(plain(left, "dim"))

    def failed(self, failure: Failure) -> None:
        err.print(Text(printable(f"{failure.id} #{failure.repeat} failed: {failure.error}"), "red"))

    def warned(self, warning: str) -> None:
        warn(warning)


def verdict(result: Result) -> str:
    if result.scoring_error is not None:
        return "not scored"
    if result.graded_by is not None:
        scores = [branch.score for branch in result.branches if branch.score is not None]
        own = f"mean score {fmean(scores):.2f}, best {max(scores):.2f}" if scores else "no branches"
        return own if result.score is None else f"{own}; the answer scores {result.score:.2f}"
    given = sum(branch.answer is not None for branch in result.branches)
    if result.task == "code":
        return f"{given} programs, not run"
    if result.task == "text":
        return f"{given} replies, not scored"
    if result.answer is None:
        return "no branch boxed an answer"
    answer = f"answer {result.answer[:200]}"
    if result.correct is None:
        return answer
    return f"{answer} (right)" if result.correct else f"{answer} (wrong; gold is {result.gold})"


def show_costs(results: Iterable[Result]) -> None:
    """Prints the mean FLOPs, KV reads and latency of these results."""
    costed = [(r.flops, r.kv_read_bytes, r.tokens_per_step, r.latency, r.doubts) for r in results]
    if not costed:
        return
    flops, reads, rates, latencies, found = zip(*costed, strict=True)

    doubts: dict[Cost | None, set[Doubt]] = {
        cost: {d for own in found for d in own[cost]} for cost in found[0]
    }

    def mean(values: Sequence[float], show: units.Format, cost: Cost | None = None) -> str:
        return marked(show(sum(values) / len(values)), standing_of(doubts.get(cost, ())))

    costs = table("FLOPs per problem", "exact formula", "paper's formula")
    for label, field in (
        ("computed, given the cache hits", "computed"),
        ("  decode", "decode"),
        ("  prefill", "prefill"),
        ("  extraction", "extraction"),
        ("lost to eviction, within those", "lost_to_eviction"),
        ("saved by the cache", "saved_by_cache"),
        ("the paper's estimator", "estimator"),
    ):
        exact = [getattr(each.exact, field) for each in flops]
        paper = [getattr(each.paper, field) for each in flops]
        if None not in exact:
            cost: Cost | None = None if field in ("saved_by_cache", "estimator") else "flops"
            costs.add_row(label, mean(exact, units.scaled, cost), mean(paper, units.scaled, cost))
    out.print(costs)
    if None not in reads:
        say(f"KV read per problem, by its decode steps: {mean(reads, units.size, 'kv_read_bytes')}")
    if None not in rates:
        say(f"With drafts, a decode step gave a request {mean(rates, '{:.2f}'.format)} tokens.")
    parts = {
        part: mean([getattr(latency, part) for latency in latencies], units.seconds, "latency")
        for part in ("total", "sampling", "extraction", "deduplication", "other")
    }
    total = parts.pop("total")
    say(f"Latency per problem: {total} ({', '.join(f'{k} {v}' for k, v in parts.items())})")
    for note in footnotes(Estimate(mean=0).with_doubts(own) for own in doubts.values()):
        say(note)


def show_metrics(metrics: Metrics) -> None:
    rows: list[tuple[str, Estimate | None, units.Format]] = [
        *((f"Pass@{k}", value, units.percent) for k, value in metrics.pass_at_k.items()),
        ("MV@K", metrics.majority_vote, units.percent),
        *((f"  vote: {name}", value, units.percent) for name, value in metrics.ballots.items()),
        ("branches cut off", metrics.cut_off, units.percent),
        ("problems with a broadcast", metrics.had_broadcast, units.percent),
        ("branches that got a note", metrics.got_a_note, units.percent),
        ("generated tokens", metrics.generated_tokens, units.scaled),
        ("latency", metrics.latency, units.seconds),
        ("FLOPs computed", metrics.flops, units.scaled),
        ("KV read", metrics.kv_read_bytes, units.size),
        ("tokens a step, with drafts", metrics.tokens_per_step, "{:.2f}".format),
    ]
    size = f"{units.count(metrics.results, 'result')}, {units.count(metrics.problems, 'problem')}"
    shown = table(size, "mean", "95% interval")
    if metrics.majority_vote and not metrics.pass_at_k:
        shown.add_row("Pass@k, with selected branches", "undefined", units.UNDEFINED)
    for label, estimate, show in rows:
        if estimate is not None:
            shown.add_row(
                label, estimate.marked_mean(show), units.interval(estimate.low, estimate.high, show)
            )
    out.print(shown)
    for note in footnotes(estimate for _, estimate, _ in rows):
        say(note)
    if metrics.unscored:
        say(f"No score for {units.count(metrics.unscored, 'result')}: see `cpt score --help`.")
    if metrics.grading_limits:
        say(f"{metrics.grading_limits} answers hit the grader's limits, and count as wrong.")


def show_comparison(runs: Sequence[RunReader]) -> None:
    """Prints the costs of a sweep's jobs side by side."""
    shown = table("per problem", "tokens out", "tokens prefilled", "FLOPs", "KV read", "seconds")
    has_marks, estimates = False, []
    for run in runs:
        summary = run.summary()
        metrics = summary.metrics
        if metrics and metrics.flops and metrics.latency:
            usage = summary.usage
            tokens = (usage.completion_tokens, usage.prompt_tokens - usage.cached_tokens)
            read = metrics.kv_read_bytes
            costs = [metrics.flops.marked_mean(units.scaled)]
            costs += [read.marked_mean(units.size) if read else units.UNDEFINED]
            is_joined = metrics.probes is not None and metrics.probes.joined_latencies > 0
            costs += [metrics.latency.marked_mean(units.seconds) + (JOINED if is_joined else "")]
            has_marks |= is_joined
            estimates += [metrics.flops, read, metrics.latency]
            counts = [f"{count / summary.finished:,.0f}" for count in tokens]
            shown.add_row(plain(run.path.name), *counts, *costs)
    out.print(shown)
    for note in footnotes(estimates):
        say(note)
    if has_marks:
        say(f"{JOINED} The sum of two parts: the shared probe, and the rest.")


def show_ending(settings: Settings, summary: Summary) -> None:
    usage = summary.usage
    if usage.requests:
        say(
            f"Server's counts: {usage.requests:,} requests, {usage.prompt_tokens:,} prompt tokens "
            f"({units.percent(usage.hit_rate)} cached), {usage.completion_tokens:,} generated"
        )
    if usage.host_tokens or usage.waits:
        say(
            f"{usage.host_tokens:,} cached tokens came from the host cache; {usage.waits:,} "
            "requests waited for room in the KV pool."
        )
    if summary.metrics and (probes := summary.metrics.probes) and probes.reused:
        say(
            f"{units.count(probes.reused, 'result')} went on from a shared probe. The costs above "
            f"include it, so {units.flops(probes.reused_flops)} of them were not computed again, "
            "and each latency is the sum of two parts. Restoring the probes took another "
            f"{units.flops(probes.restore_flops)} and {units.seconds(probes.restore_seconds)}."
        )
    for failure in summary.failures:
        # A traceback was shown when it came.
        cause = failure.error.partition(":\nTraceback")[0]
        say(f"FAILED {failure.id} #{failure.repeat}: {cause}", "red")
    if summary.failures:
        say("The same output_dir tries the failed problems again.")
    if settings.model.is_demo:
        say(DEMO_NOTICE, "yellow")
    say(f"Run folder: {settings.output_dir}")


def _status(done: str, search: Search) -> Text:
    status, usage = search.status, usage_of(list(search.session.ledger.requests))
    notes = "" if status.pool is None else f"  notes {status.pool}"
    return plain(
        f"{done} {search.problem.id[:30]}  step {status.step}  {status.phase}  running "
        f"{len(search.running())}/{len(search.branches)}{notes}  "
        f"cache hits {units.percent(usage.hit_rate)}",
        "dim",
    )
