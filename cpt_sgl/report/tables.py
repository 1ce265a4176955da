"""The report's tables."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from statistics import fmean

from cpt_sgl.blackboard.pool import OwnRepeats
from cpt_sgl.cost.usage import total_usage
from cpt_sgl.evaluation.candidates import candidates_of
from cpt_sgl.evaluation.subsets import vote_of_subsets
from cpt_sgl.records import Cost, Estimate
from cpt_sgl.report import paper
from cpt_sgl.report.pairing import (
    COSTS,
    cost_gap,
    paired,
    pass_at_1,
    points_ahead,
    times_less,
    vote,
)
from cpt_sgl.report.runs import Run, parts_of
from cpt_sgl.report.table import Column, RunName, Table, Value
from cpt_sgl.text import units

PER_TOKENS = 10_240

RUN, BASELINE, PART = (Column(title, is_label=True) for title in ("run", "baseline", "part"))
PASS_AT_1, MAJORITY = Column("Pass@1", units.percent), Column("MV@K", units.percent)
THEIR_PASS_AT_1 = Column("Pass@1, by the authors' scoring", units.percent)
THEIR_MAJORITY = Column("MV@K, by the authors' scoring", units.percent)
TOKENS, LATENCY = Column("generated tokens", units.scaled), Column("latency", units.seconds)
FLOPS = Column("FLOPs computed", units.scaled)
KV_READ = Column("KV read", units.size)
LOST = Column("FLOPs lost to eviction", units.scaled)
WHOLE = "{:,.0f}".format
PROBLEMS, WHOLE_SET = Column("problems", WHOLE), "all"
HAD_A_BROADCAST = Column("had a broadcast", units.percent)
GOT_A_NOTE = Column("branches that got a note", units.percent)
GAPS = [
    *(Column(f"Δ {name}, points", "{:+.1f}".format) for name in ("Pass@1", "MV@K")),
    Column("Δ latency", units.seconds),
    Column("Δ FLOPs", units.scaled),
]
NOTE_KINDS = ("new notes", "duplicate notes", "own repeats")


def named(run: Run, remark: str = "") -> RunName:
    return RunName(run.title, run.label + remark)


def overview(runs: Sequence[Run]) -> Table:
    columns = [RUN, Column("results", WHOLE), PASS_AT_1, MAJORITY, Column("cut off", units.percent)]
    columns += [
        HAD_A_BROADCAST,
        TOKENS,
        LATENCY,
        FLOPS,
        KV_READ,
        Column("paper's estimator", units.scaled),
    ]
    columns += [Column("cache hits", units.percent), LOST]
    has_drafts = any(run.metrics.tokens_per_step for run in runs)
    if has_drafts:
        columns.append(Column("tokens a step, with drafts", "{:.2f}".format))
    has_probes = any(run.metrics.probes for run in runs)
    if has_probes:
        columns.append(Column("latency in two parts", units.percent))
    main = (PASS_AT_1, MAJORITY, FLOPS, LATENCY, TOKENS, KV_READ)
    table = Table([*columns, GOT_A_NOTE], remarks=_joined_latencies(runs), main=main)
    for run in runs:
        m, usage = run.metrics, total_usage([score.usage for score in run.scores if score.usage])
        name = named(run, " (problems in parallel)" if run.shared_server else "")
        accuracy = (m.pass_at_1, m.majority_vote, m.cut_off, m.had_broadcast)
        costs = (m.generated_tokens, m.latency, m.flops, m.kv_read_bytes, m.paper_flops)
        lost = [score.flops.exact.lost_to_eviction for score in run.scores if score.flops]
        known = [value for value in lost if value is not None]
        row: list[Value] = [name, m.results, *accuracy, *costs, usage.hit_rate]
        row.append(_like(m.flops, fmean(known)) if known == lost else None)
        if has_drafts:
            row.append(m.tokens_per_step)
        if has_probes:
            row.append(m.probes.joined_latencies / m.results if m.probes else 0)
        table.rows.append([*row, m.got_a_note])
    return table


def _joined_latencies(runs: Iterable[Run]) -> list[str]:
    names = [run.title for run in runs if (each := run.metrics.probes) and each.joined_latencies]
    if not names:
        return []
    return [f"Latencies that add a shared probe's time to that of the rest: {'; '.join(names)}."]


def parts(runs: Sequence[Run]) -> Table:
    """Tabulates each part of a joined dataset, and the whole."""
    table = Table(
        [RUN, PART, PROBLEMS, PASS_AT_1, MAJORITY, GOT_A_NOTE, TOKENS, FLOPS],
        main=(PASS_AT_1, MAJORITY, PROBLEMS, FLOPS, TOKENS),
    )
    for run in runs:
        for name, part in (*parts_of(run).items(), (WHOLE_SET, run)):
            m = part.metrics
            shares = (m.pass_at_1, m.majority_vote, m.got_a_note)
            table.rows.append((named(run), name, m.problems, *shares, m.generated_tokens, m.flops))
    return table


def smaller_votes(runs: Sequence[Run]) -> Table:
    """Tabulates MV@k for each power of two below K. The runs' branches must be independent."""
    sizes = [
        2**power for power in range(1, (max(r.settings.branches for r in runs) - 1).bit_length())
    ]
    columns = [*(Column(f"MV@{size}", units.percent) for size in sizes), MAJORITY]
    table = Table([RUN, *columns], main=columns[::-1])
    for run in runs:
        own = [size for size in sizes if size < run.settings.branches]
        results = (source.folder.result_at(source.offset) for source in run.sources)
        shares = {
            (score.id, score.repeat): {size: vote_of_subsets(result, size) for size in own}
            for score, result in zip(run.scores, results, strict=True)
        }
        by_size = [{key: each.get(size) for key, each in shares.items()} for size in sizes]
        table.rows.append((named(run), *map(run.mean_share, by_size), run.metrics.majority_vote))
    return table


def judges(runs: Sequence[Run]) -> Table:
    names = ("candidates' Pass@1", "candidates' vote", "judge's pick")
    table = Table([RUN, *(Column(name, units.percent) for name in names)])
    for run in runs:
        passes, votes = {}, {}
        for score, source in zip(run.scores, run.sources, strict=True):
            if candidates := candidates_of(source.folder.result_at(source.offset)):
                passes[score.id, score.repeat], votes[score.id, score.repeat] = candidates
        passed = None if None in passes.values() else run.mean_share(passes)
        table.rows.append((named(run), passed, run.mean_share(votes), run.metrics.majority_vote))
    return table


def probes(runs: Sequence[Run]) -> Table:
    columns = [Column("results", WHOLE), Column("went on from a shared probe", WHOLE)]
    columns += [Column(f"FLOPs {what}", units.scaled) for what in ("not repeated", "to restore")]
    table = Table([RUN, *columns, Column("time to restore", units.seconds)])
    for run in runs:
        if totals := run.metrics.probes:
            costs = (totals.reused_flops, totals.restore_flops, totals.restore_seconds)
            table.rows.append((named(run), run.metrics.results, totals.reused, *costs))
    return table


def differences(baselines: Mapping[Run, Run]) -> Table:
    """Tabulates each run minus its baseline, over the problems that both have."""
    ratios: dict[str, Cost] = {
        "fewer FLOPs": "flops",
        "less KV read": "kv_read_bytes",
        "faster": "latency",
    }
    columns = [Column(title, "{:.2f}×".format) for title in ratios]
    compared = dict.fromkeys([*baselines.values(), *baselines])
    table = Table(
        [RUN, BASELINE, PROBLEMS, *GAPS, *columns],
        remarks=[*confounders(baselines), *_joined_latencies(compared)],
        main=(GAPS[0], *columns, GAPS[1], PROBLEMS, GAPS[3]),
    )
    for run, other in baselines.items():
        problems = len(paired(run, other, COSTS["flops"]))
        factors = [_plain(times_less(run, other, cost)) for cost in ratios.values()]
        table.rows.append((named(run), other.title, problems, *_gaps(run, other), *factors))
    return table


def confounders(baselines: Mapping[Run, Run]) -> list[str]:
    """Says what differs between the models and servers of each run and its baseline."""
    remarks = []
    for run, other in baselines.items():
        if names := run.origin_differences(other):
            remarks.append(f"{run.title} and {other.title} also differ in {', '.join(names)}.")
    return remarks


def reference_of(runs: Sequence[Run], key: str) -> Run:
    """Returns an ablation's baseline: the paper's default, or else the lowest value."""
    return min(runs, key=lambda run: (run.keys[key] != paper.DEFAULTS.get(key), run.keys[key]))


def ablation(runs: Sequence[Run], key: str) -> Table:
    runs, reference = sorted(runs, key=lambda run: run.keys[key]), reference_of(runs, key)
    theirs = [paper.ablated(run, key) for run in runs]
    columns = [Column(key, "{:g}".format), PASS_AT_1, MAJORITY, TOKENS, LATENCY, FLOPS, *GAPS]
    source = "paper, HMMT24 and 25 pooled" if key == paper.SHARE else "paper"
    main = [PASS_AT_1, GAPS[0], FLOPS, MAJORITY, LATENCY, TOKENS]
    if any(theirs):
        papers = [Column(f"{c.title} ({source})", c.show) for c in (PASS_AT_1, TOKENS, LATENCY)]
        columns += [THEIR_PASS_AT_1, *papers]
        main[2:2] = [THEIR_PASS_AT_1, papers[0]]
    table = Table(columns, remarks=_joined_latencies(runs), main=main)
    for run, known in zip(runs, theirs, strict=True):
        m = run.metrics
        row: list[Value] = [run.keys[key], m.pass_at_1, m.majority_vote]
        row += [m.generated_tokens, m.latency, m.flops]
        row += [None] * len(GAPS) if run is reference else _gaps(run, reference)
        if known:
            row.append(run.by_authors_scoring[0])
            row += [known.pass_at_1_percent / 100, known.million_tokens * 1e6, known.seconds]
        table.rows.append(row + [None] * (len(columns) - len(row)))
    return table


def replication(runs: Sequence[Run]) -> Table:
    """Tabulates accuracy by our scoring and by the authors', beside the paper's figures."""
    passes = (PASS_AT_1, THEIR_PASS_AT_1, Column("Pass@1 (paper)", units.percent))
    votes = (MAJORITY, THEIR_MAJORITY)
    tokens = (TOKENS, Column("generated tokens (paper)", units.scaled))
    columns = [RUN, *passes, *votes, Column("cut off", units.percent), *tokens]
    table = Table(columns, main=(*passes, *tokens, *votes))
    for run in runs:
        ours, known = run.metrics, paper.headline(run)
        their_pass_at_1, their_majority = run.by_authors_scoring
        table.rows.append(
            (
                named(run),
                *(
                    ours.pass_at_1,
                    their_pass_at_1,
                    known.pass_at_1_percent / 100 if known else None,
                ),
                *(ours.majority_vote, their_majority, ours.cut_off),
                *(ours.generated_tokens, known.million_tokens * 1e6 if known else None),
            )
        )
    return table


def components(runs: Sequence[Run]) -> Table:
    times = [Column(name, units.seconds) for name in ("sampling", "extraction", "deduplication")]
    estimates = [
        Column(f"{name}, paper's estimator", units.scaled) for name in ("sampling", "extraction")
    ]
    computed = [Column(f"{name}, computed", units.scaled) for name in ("sampling", "extraction")]
    computed.append(Column("saved by the cache", units.scaled))
    table = Table([RUN, *times, *estimates, *computed], remarks=_joined_latencies(runs))
    for run in runs:
        seconds = [
            (t.sampling, t.extraction, t.deduplication) for s in run.scores if (t := s.latency)
        ]
        papers = [score.flops.paper for score in run.scores if score.flops]
        exact = [score.flops.exact for score in run.scores if score.flops]
        estimated = [(f.estimator - f.estimator_extraction, f.estimator_extraction) for f in papers]
        row: list[Value] = [named(run)]
        for whole, parts in (
            (run.metrics.latency, seconds),
            (run.metrics.paper_flops, estimated),
            (run.metrics.flops, [(f.decode + f.prefill, f.extraction) for f in exact]),
        ):
            row += [_like(whole, fmean(part)) for part in zip(*parts, strict=True)]
        table.rows.append([*row, fmean(f.saved_by_cache for f in exact)])
        if known := paper.components(run):
            flops = (known.sampling_petaflops * 1e15, known.extraction_petaflops * 1e15)
            table.rows.append(("paper (not measured here)", *known[:3], *flops, None, None, None))
    return table


def information(runs: Sequence[Run]) -> Table:
    """Tabulates each step's notes per 10,240 generated tokens, over all results."""
    rates = [Column(kind, "{:.1f}".format) for kind in NOTE_KINDS]
    table = Table([RUN, Column("step", WHOLE, is_label=True), TOKENS, *rates])
    for run in runs:
        tokens, new, duplicate, own = (Counter[int]() for _ in range(4))
        for trace in filter(None, (source.trace() for source in run.sources)):
            repeats = OwnRepeats()
            for index, note in enumerate(trace.notes):
                repeats.add(index, note)
            own += repeats.by_step
            for step in trace.steps:
                if step.admitted is not None and step.generated_tokens:
                    tokens[step.index] += step.generated_tokens
                    new[step.index] += step.admitted
                    duplicate[step.index] += step.duplicates or 0
        for index, count in sorted(tokens.items()):
            notes = (new[index], duplicate[index] - own[index], own[index])
            table.rows.append((named(run), index, count, *(n * PER_TOKENS / count for n in notes)))
    return table


def _plain(estimate: Estimate | None) -> Value:
    """An exact number without an interval needs no further columns."""
    return estimate.mean if estimate and estimate.standing == "exact" else estimate


def _like(whole: Estimate | None, part: float) -> Value:
    """Gives a part of a cost the standing of the whole."""
    return _plain(whole and whole.replace(mean=part, low=None, high=None))


def _gaps(run: Run, other: Run) -> list[Estimate | None]:
    return [
        points_ahead(run, other, pass_at_1),
        points_ahead(run, other, vote),
        cost_gap(run, other, "latency"),
        cost_gap(run, other, "flops"),
    ]
