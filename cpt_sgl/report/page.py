"""Writes the report: one HTML page, and each table and chart as files of its own."""

import base64
import io
import re
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import jinja2
import yaml
from markupsafe import Markup
from matplotlib.figure import Figure

from cpt_sgl.errors import CptError
from cpt_sgl.report.arms import Arms, arms_of
from cpt_sgl.report.baseline import Comparison
from cpt_sgl.report.columns import columns_called, parse_columns
from cpt_sgl.report.continuations import result_pairs
from cpt_sgl.report.figures import save_for_a_paper
from cpt_sgl.report.fitting import PAGE_WIDTH, fitted
from cpt_sgl.report.formulas import with_formulas
from cpt_sgl.report.latex import as_latex
from cpt_sgl.report.loading import pooled
from cpt_sgl.report.ownership import PAGE, replacing_the_report
from cpt_sgl.report.runs import Run, grouped
from cpt_sgl.report.sections import Section, sections_for, verdict_section
from cpt_sgl.report.tidy import write_tidy_files
from cpt_sgl.report.traces import ranges, trace_views
from cpt_sgl.standing import marked
from cpt_sgl.text import units

# One trace at the paper's scale holds about 5 MB of text, and browsers choke on far more than this.
TRACE_BUDGET = 50 * 2**20
# The part of that which the branches side by side may take.
SIDE_BY_SIDE_BUDGET = 10 * 2**20


@dataclass(frozen=True)
class Part:
    """A section, and the stem of its files."""

    stem: str
    section: Section


def write_report(
    runs: Sequence[Run],
    cautions: Sequence[str],
    folder: Path,
    problems: Sequence[str] | None = None,
    pool: bool = False,
    comparisons: Sequence[Comparison] = (),
    columns: Sequence[Sequence[str]] = (),
) -> Path:
    """Writes the report into `folder`, and returns the path of its page.

    Traces are those of `problems`, or as many as fit TRACE_BUDGET. `columns` are pairs of a table
    and the columns of its LaTeX file.
    """
    if unknown := set(problems or ()) - {score.id for run in runs for score in run.scores}:
        raise CptError(f"no run has a result for the problem {min(unknown)!r}")
    finished = [run for run in runs if run.scores]
    groups = grouped([*(pooled(finished) if pool else ()), *finished], lambda run: run.setting)
    baselines = [comparison.baseline for comparison in comparisons]
    chapters = {
        group[0].setting: _parts(group, baselines, f"{number}-" if len(groups) > 1 else "")
        for number, group in enumerate(groups, 1)
    }
    if comparisons:
        chapters = {"Verdicts": [Part("verdicts", verdict_section(comparisons))], **chapters}
    parts = [part for own in chapters.values() for part in own]
    chosen = parse_columns(columns, [part.section for part in parts])
    templates = _templates()
    side_by_side = _side_by_side(templates, list(arms_of(finished, baselines)), problems)
    room = TRACE_BUDGET - sum(len(html) for own in side_by_side.values() for html in own)
    traces = _traces(templates, finished, problems, room)
    with replacing_the_report(folder) as scratch:
        write_tidy_files(finished, scratch)
        for part in parts:
            _save(part, scratch, chosen.get(part.section.name))
        incomplete = list(_missing_traces(finished))
        templates.get_template("page.html.j2").stream(
            runs=runs,
            cautions=[*cautions, *incomplete],
            chapters=chapters,
            side_by_side=side_by_side,
            traces=traces,
            problems=problems,
        ).dump(str(scratch / PAGE), encoding="utf-8")
    for caution in incomplete:
        print(f"warning: {caution}", file=sys.stderr)
    return folder / PAGE


def _side_by_side(
    templates: jinja2.Environment, arms: Sequence[Arms], problems: Sequence[str] | None
) -> dict[Arms, list[Markup]]:
    shown: dict[Arms, list[Markup]] = {each: [] for each in arms if each.results(None)}
    size = 0
    for view in result_pairs(arms, problems):
        html = Markup(templates.get_template("continuations.html.j2").render(view=view))
        shown[view.arms].append(html)
        size += len(html)
        if not problems and size > SIDE_BY_SIDE_BUDGET:
            break
    return shown


def _traces(
    templates: jinja2.Environment, runs: Sequence[Run], problems: Sequence[str] | None, room: int
) -> dict[Run, list[Markup]]:
    traces, size = dict[Run, list[Markup]](), 0
    for number, view in enumerate(trace_views(runs, problems)):
        html = Markup(templates.get_template("trace.html.j2").render(view=view, key=f"t{number}"))
        traces.setdefault(view.run, []).append(html)
        size += len(html)
        if not problems and size > room:
            break
    return traces


def _save(part: Part, folder: Path, columns: Sequence[str] | None) -> None:
    if (table := part.section.table) is not None:
        table.save(folder / f"{part.stem}.csv")
        narrow = fitted(table, None if columns is None else columns_called(table, columns))
        (folder / f"{part.stem}.tex").write_text(as_latex(narrow), encoding="utf-8")
        if narrow.width > PAGE_WIDTH:
            print(
                f"warning: {part.stem}.tex is about {narrow.width:.0f} pt wide, and a page may "
                f"have only {PAGE_WIDTH}.",
                file=sys.stderr,
            )
    if part.section.draw is not None and part.section.figure is not None:
        part.section.figure.savefig(folder / f"{part.stem}.png", dpi=150)
        save_for_a_paper(part.section.draw, folder / f"{part.stem}.pdf")


def _missing_traces(runs: Sequence[Run]) -> Iterator[str]:
    for run in runs:
        if faults := [fault for source in run.sources for fault in source.faults]:
            count = units.count(len(faults), "trace")
            yield f"{run.title} lacks {count}, and so their notes: {faults[0]}"


def _parts(runs: Sequence[Run], baselines: Sequence[Run], prefix: str) -> list[Part]:
    if prefix:
        prefix += re.sub(r"\W+", "_", f"{runs[0].settings.model.name} {runs[0].dataset} ")[:80]
    seen, parts = Counter[str](), []
    for section in sections_for(runs, baselines):
        seen[section.name] += 1
        suffix = f"-{seen[section.name]}" if seen[section.name] > 1 else ""
        parts.append(Part(prefix + section.name + suffix, section))
    return parts


def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {
        "flops": units.flops,
        "seconds": units.seconds,
        "percent": units.percent,
        "thousands": "{:,}".format,
        "count_of": units.count,
        "marked": marked,
        "ranges": ranges,
        "formulas": with_formulas,
        "svg": _data_url,
        "yaml": lambda record: yaml.safe_dump(record.model_dump(mode="json"), sort_keys=False),
    }
    return templates


def _data_url(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="svg")
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
