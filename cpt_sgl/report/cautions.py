"""Warnings where the runs of a report cannot be compared, or a figure may mislead."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from cpt_sgl.model.demo import DEMO_NOTICE
from cpt_sgl.report.runs import Run, grouped


def cautions(runs: Sequence[Run]) -> Iterator[str]:
    for what, values in (
        ("model", {run.settings.model.label for run in runs}),
        ("dataset", {run.dataset for run in runs}),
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
    weights = {each.cpu_weights for run in runs for each in run.summary.environments}
    if "int8" in weights and len(weights) > 1:
        yield (
            "These runs differ in server.cpu_weights: only some had int8 weights. That changes "
            "their tokens, latencies and KV bytes, whatever the method."
        )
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
        shared = run.metrics.had_broadcast
        if shared and shared.mean < 1 and run.keys["method.schedule.enabled"]:
            yield (
                f"{name} had a broadcast in {shared.mean:.0%} of its problems. In the others it "
                "was parallel sampling; its warnings give the cause."
            )
        if any(score.may_stop_early for score in run.scores):
            yield (
                f"{name} may stop branches early, fork them or judge them, so its Pass@1 and "
                "Pass@k are undefined."
            )
        if run.scores and run.metrics.kv_read_bytes is None:
            yield (
                f"{name} did not record its KV reads, and they cannot be worked out without its "
                "traces and its model's config.json."
            )
        if any(score.shared_trie for score in run.scores):
            yield (
                f"{name} could take drafts from the text of other problems or repeats, so its "
                "latency, FLOPs and KV reads may be too low."
            )
        if run.metrics.probes and (joined := run.metrics.probes.joined_latencies):
            yield (
                f"{name} has {joined} latencies that are the sum of two parts: a shared probe, and "
                "the rest."
            )
        if run.shared_server:
            yield f"{name} solved problems in parallel, so its latency is not comparable."
        elif rival := _rival_of(run, runs):
            yield (
                f"{name} shared a server with {rival.title} ({rival.setting}) at the same time, so "
                "its latency is not comparable."
            )
    if any(run.settings.model.is_demo for run in runs):
        yield DEMO_NOTICE


def _rival_of(run: Run, runs: Sequence[Run]) -> Run | None:
    """Returns a run that used its server at the same time. In a pooled run, it may be itself."""
    for other in runs:
        # A copy of a folder has equal uses, and is no rival.
        if any(a != b and a.overlaps(b) for a in run.uses for b in other.uses):
            return other
    return None


def _differing_prompts(runs: Sequence[Run]) -> list[str]:
    digests = defaultdict(set)
    for run in runs:
        for name, digest in run.summary.prompts.items():
            digests[name].add(digest)
    return sorted(name for name, known in digests.items() if len(known) > 1)
