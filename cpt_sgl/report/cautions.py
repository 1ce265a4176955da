"""Warnings where the runs of a report cannot be compared, or a figure may mislead."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations

from cpt_sgl.evaluation.metrics import doubts_about
from cpt_sgl.model.demo import DEMO_NOTICE
from cpt_sgl.report.runs import Run, grouped, rival_of


def cautions(runs: Sequence[Run]) -> Iterator[str]:
    for what, values in (
        ("model", {run.settings.model.label for run in runs}),
        ("dataset", {run.dataset for run in runs}),
        ("grading", {run.grader for run in runs if run.scores}),
        ("hardware", {name for run in runs for name in run.hardware}),
    ):
        if len(values) > 1:
            yield f"These runs differ in {what}: {'; '.join(sorted(values))}."
    backends = {each.decode_backend for run in runs for each in run.summary.environments}
    if len(names := sorted(filter(None, backends))) > 1:
        yield (
            f"These runs differ in the attention backend that decoded: {'; '.join(names)}. That "
            "changes their latencies, whatever the method."
        )
    yield from _differing_origins(runs)
    if len(drafts := sorted({each for run in runs for each in run.drafts})) > 1:
        yield (
            f"These runs differ in speculative decoding: {'; '.join(drafts)}. That changes their "
            "latencies, FLOPs and KV reads, whatever the method."
        )
    if changed := _differing_prompts(runs):
        yield f"These runs differ in the words of their prompts: {', '.join(changed)}."
    for group in grouped(runs, lambda run: run.dataset):
        if len({run.problems for run in group}) > 1:
            yield f"These runs differ in dataset: their problems of {group[0].dataset} differ."
    for run in runs:
        name, summary = f"{run.title} ({run.setting})", run.summary
        if len(run.scores) < summary.planned:
            yield (
                f"{name} has {len(run.scores)} of {summary.planned} results; "
                f"{len(summary.failures)} failed."
            )
        if unscored := run.metrics.unscored:
            yield f"{name} has no score for {unscored} of its results, which count as wrong."
        shared = run.metrics.had_broadcast
        if shared and shared.mean < 1 and not run.withholds_notes:
            yield (
                f"{name} had a broadcast in {shared.mean:.0%} of its problems. In the others it "
                "was parallel sampling; its warnings give the cause."
            )
        if any(score.may_stop_early for score in run.scores):
            yield (
                f"{name} may stop, discard, fork or judge branches, so its Pass@1 and "
                "Pass@k are undefined."
            )
        if run.scores and run.metrics.kv_read_bytes is None:
            yield (
                f"{name} did not record its KV reads, and they cannot be worked out without its "
                "traces and its model's config.json."
            )
        if doubts := doubts_about("flops", run.scores):
            causes = "; ".join(sorted(doubt.cause for doubt in doubts))
            yield f"{name} has FLOPs that are a lower bound: {causes}."
        if (origin := summary.origin) and origin.has_dummy_weights:
            yield f"{name} ran on dummy weights, so its answers are noise."
        elif origin and origin.is_users_word:
            yield (
                f"{name} ran on {origin.served_as or 'a server that names no model'}, and only "
                "server.confirm_model says that this is its model."
            )
        if run.metrics.probes and (joined := run.metrics.probes.joined_latencies):
            yield (
                f"{name} has {joined} latencies that are the sum of two parts: a shared probe, and "
                "the rest."
            )
        if run.shared_server:
            yield f"{name} solved problems in parallel, so its latency is not comparable."
        elif rival := rival_of(run, runs):
            yield (
                f"{name} shared a server with {rival.title} ({rival.setting}) at the same time, so "
                "its latency is not comparable."
            )
    if any(run.settings.model.is_demo for run in runs):
        yield DEMO_NOTICE


def _differing_origins(runs: Sequence[Run]) -> Iterator[str]:
    kinds = {(run.settings.model.label, repr(run.summary.origin)): run for run in runs}
    values: dict[str, set[str]] = defaultdict(set)
    for run, other in combinations(kinds.values(), 2):
        for name, pair in run.origin_differences(other).items():
            values[name] |= set(map(str, pair))
    for name, found in values.items():
        yield (
            f"These runs differ in {name}: {'; '.join(sorted(found))}. That changes their results, "
            "whatever the method."
        )


def _differing_prompts(runs: Sequence[Run]) -> list[str]:
    digests = defaultdict(set)
    for run in runs:
        for name, digest in run.summary.prompts.items():
            digests[name].add(digest)
    return sorted(name for name, known in digests.items() if len(known) > 1)
