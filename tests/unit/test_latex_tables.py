"""The report's LaTeX tables: their text, their columns, and their widths under pdflatex."""

import re
import shutil
import subprocess

import pytest

from cpt_sgl.folder.reader import RunReader
from cpt_sgl.records import Estimate, ProbeUse
from cpt_sgl.report import tables
from cpt_sgl.report.baseline import compare_with
from cpt_sgl.report.fitting import fitted
from cpt_sgl.report.latex import as_latex
from cpt_sgl.report.loading import load_runs
from cpt_sgl.report.sections import sections_for, verdict_section
from cpt_sgl.report.table import Column, RunName, Table
from cpt_sgl.text import units
from tests.support.command import PAPER, rows
from tests.support.graded_runs import graded_run
from tests.support.invented_runs import invent

AWKWARD = r"[a_b] & 5% #1 $x^2$ ~{\input{x}} <|> Δτ"
needs_pdflatex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="there is no pdflatex")


def latex(table):
    return as_latex(fitted(table))


def awkward_table():
    columns = [
        Column("run"),
        Column("Δ Pass@1, points", "{:+.1f}".format),
        Column("share", units.percent),
    ]
    row = (RunName(AWKWARD, "settings"), Estimate(mean=-1.5, low=-3, high=0.5), 0.25)
    return Table(columns, [row, ("*b\n\nc", None, 1)])


def marked_table():
    columns = [Column(title, "{:.2f}×".format) for title in ("low", "high", "off")]
    values = [
        Estimate(mean=2, standing=standing, causes=(f"cause {at} " * 30,))
        for at, standing in enumerate(("at least", "at most", "biased"))
    ]
    return Table([Column("run"), *columns], [("W" * 90, *values)])


def widths_in_a_paper(texts, folder, size="10pt"):
    """Compiles the tables in a two-column article, and returns their widths in points."""
    lines = [rf"\documentclass[twocolumn,{size}]{{article}}\usepackage{{booktabs}}"]
    lines.append(r"\newsavebox\measured\begin{document}")
    for number, text in enumerate(texts):
        (folder / f"table{number}.tex").write_text(text)
        lines.append(rf"\sbox\measured{{\input{{table{number}}}\unskip}}")
        lines.append(r"\typeout{WIDTH \the\wd\measured}")
        lines.append(rf"\begin{{table*}}\centering\input{{table{number}}}\end{{table*}}\clearpage")
    (folder / "paper.tex").write_text("\n".join([*lines, r"\end{document}"]))
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
    assert r"Overfull \hbox" not in done.stdout
    return [float(width) for width in re.findall(r"WIDTH ([\d.]+)pt", done.stdout)]


def test_latex_has_booktabs_and_escapes_names():
    text = latex(awkward_table())
    assert re.findall(r"\\(\w+rule)", text) == ["toprule", "midrule", "bottomrule"]
    assert r"\begin{tabular}{@{}lrr@{}}" in text
    assert r"[a\_b] \& 5\% \#1 \$x" in text
    assert r"\input" not in text
    assert re.search(r"{\$-\$1.5} \\\\ {\S+ \$-\$3.0 to \+0.5}\\end{tabular} & 25.0\\% ", text)
    assert "{}*b c & " in text
    assert r"{\textendash} undefined" in text


def test_an_interval_keeps_two_different_units():
    sizes = [Estimate(mean=1e3, low=low, high=2e3) for low in (900, 1e3)]
    text = latex(Table([tables.RUN, tables.TOKENS], [("a", size) for size in sizes]))
    assert re.findall(r"selectfont ([^}]+ to [^}]+)", text) == ["900 to 2 k", "1 to 2 k"]


def test_marks_are_explained_only_for_the_columns_that_are_kept():
    table = marked_table()
    text = as_latex(fitted(table, table.columns[2:3]))
    assert r"\ensuremath{\leq} 2.00" in text
    assert set(re.findall(r"cause (\d)", text)) == {"1"}


def test_a_column_that_tells_rows_apart_stays_and_a_constant_one_becomes_a_remark():
    columns = [tables.RUN, tables.BASELINE, tables.PART, tables.PASS_AT_1]
    table = Table(columns, [("a", "cpt", "aime", 0.5), ("a", "cpt", "hmmt", 0.25)])
    narrow = fitted(table, [tables.PASS_AT_1]).table
    assert narrow.rows == [["a", "aime", 0.5], ["a", "hmmt", 0.25]]
    assert narrow.footnotes() == ["In all rows, baseline: cpt."]


@pytest.mark.slow
@needs_pdflatex
@pytest.mark.parametrize("size", ["10pt", "11pt"])
def test_small_tables_with_every_mark_compile_and_fit_one_column(tmp_path, size):
    texts = [latex(awkward_table()), latex(marked_table())]
    assert all("fits one column" in text for text in texts)
    for mark, meaning in (("geq", "at least"), ("leq", "at most"), ("dagger", "biased")):
        assert rf"\ensuremath{{\{mark}}} {meaning}: cause" in texts[1]
    first, second = widths_in_a_paper(texts, tmp_path, size)
    assert 100 < min(first, second) <= max(first, second) <= 219


def run_at_scale(folder, factor, **keys):
    """A run with the paper's settings and sizes of numbers, and costs that are bounds."""
    answers = {f"p{n}": [("1" * (9 * n + k)).ljust(64, "0") for k in (5, 9)] for n in range(4)}
    run = RunReader(graded_run(folder, answers, **keys))
    probe = ProbeUse(steps=1, seconds=1, flops=1e16, was_reused=True, has_joined_latency=True)
    results = []
    for number, result in enumerate(run.results(), 10):
        size = number * factor
        exact = result.flops.exact.replace(computed=size * 1.23e16, prefill=size * 1.1e16)
        changes = {"flops": result.flops.replace(exact=exact), "kv_read_bytes": size * 123 * 10**12}
        changes["latency"] = result.latency.replace(total=size * 123.0, sampling=size * 111.0)
        usage = result.usage.replace(completion_tokens=size * 123_456, retries=int(factor == 2))
        results.append(result.replace(usage=usage, probe=probe, tokens_per_step=2, **changes))
    run.results_path.write_text("".join(each.model_dump_json() + "\n" for each in results))


@pytest.mark.slow
@needs_pdflatex
def test_every_table_fits_a_two_column_page(tmp_path):
    paper = {key: value for key, value in PAPER.items() if key != "branches"}
    for factor, (name, keys) in enumerate(
        [
            ("method.extractor=transcript,method.layout=per_branch", {}),
            ("qwen3_4b_hybrid_cue_board_of_32_second_try", {"method__board_size": 32}),
            ("method=no_sharing", {"method__schedule__enabled": False}),
        ],
        1,
    ):
        run_at_scale(tmp_path / "runs" / name, factor, **paper | keys)
    runs = load_runs([tmp_path / "runs"])
    verdicts = verdict_section(compare_with("no_sharing", runs, 3))
    found = {each.name: each.table for each in (verdicts, *sections_for(runs)) if each.table}
    assert {"runs", "paired", "components", "board_size", "smaller_votes", "probes"} < set(found)
    found |= {name: getattr(tables, name)(runs) for name in ("parts", "judges", "replication")}

    narrow = [fitted(table) for table in found.values()]
    widths = widths_in_a_paper(map(as_latex, narrow), tmp_path)
    for name, each, width in zip(found, narrow, widths, strict=True):
        assert width <= 455, name
        assert width == pytest.approx(each.width, rel=0.08), name
    kept = {name: [c.name for c in t.table.columns] for name, t in zip(found, narrow, strict=True)}
    assert {"run", "pass@1", "mv@k", "latency", "flops_computed"} <= set(kept["runs"])
    assert {"delta_pass@1", "fewer_flops", "less_kv_read", "faster"} <= set(kept["paired"])
    assert {"delta_on_problems_like_these", "verdict"} <= set(kept["verdicts"])


@pytest.mark.slow
def test_the_user_chooses_the_columns_of_latex_and_the_other_files_keep_all(cpt, tmp_path):
    invent(tmp_path / "mine", [4, 3, 2], 1)
    choices = ("--columns", "runs", "Cache hits,results", "--columns", "components.tex", "all")
    assert cpt("report", tmp_path / "mine", *choices, "-o", tmp_path / "out").code == 0
    text = (tmp_path / "out" / "runs.tex").read_text()
    assert "\n{}run & cache hits & results \\\\\n\\midrule\n{}mine & 25.0\\% & 3 \\\\\n" in text
    assert "{@{}lrrrrrrrr@{}}" in (tmp_path / "out" / "components.tex").read_text()
    assert rows(tmp_path / "out" / "runs.csv")[0]["cut off"] == "0.25"
    assert ">cut off</th>" in (tmp_path / "out" / "index.html").read_text()

    done = cpt("report", tmp_path / "mine", "--columns", "runs", "all", "-o", tmp_path / "out")
    assert re.search(r"runs.tex is about \d+ pt wide", done.err)


@pytest.mark.parametrize(
    ("choice", "error"),
    [
        (
            ("runs", "pass@1,flop"),
            "no column 'flop'; give all, or choose from run, results, ",
        ),
        (("runs", ""), "no column ''"),
        (("costs", "run"), "no table 'costs'; choose from runs, components"),
    ],
)
def test_a_wrong_name_is_refused_before_any_file_is_written(cpt, tmp_path, choice, error):
    invent(tmp_path / "mine", [4], 1)
    done = cpt("report", tmp_path / "mine", "--columns", *choice, "-o", tmp_path / "out")
    assert (done.code, (tmp_path / "out").exists()) == (1, False)
    assert error in done.err
