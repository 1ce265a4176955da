"""What the report writes for a paper: names, PDFs and tidy CSV files."""

import re

import pytest
from matplotlib import rc_context
from matplotlib.text import Text

from cpt_sgl.errors import CptError
from cpt_sgl.folder.reader import RunReader
from cpt_sgl.report.figures import COLUMN, COLUMN_STYLE, save_for_a_paper
from cpt_sgl.report.loading import load_runs
from cpt_sgl.report.sections import sections_for
from cpt_sgl.report.tables import overview
from cpt_sgl.report.tidy import write_tidy_files
from tests.support.command import rows, variant
from tests.support.graded_runs import graded_run

STAMP = "2026-01-02_03-04-05_678901"


def titles(folder, *labels):
    return sorted(run.title for run in load_runs([folder], labels))


def test_runs_have_the_names_that_the_user_gave(tmp_path):
    variant(tmp_path / "method=yardstick", method__layout="per_branch")
    variant(tmp_path / "first_try", method__layout="append")
    variant(tmp_path / STAMP, method__layout="splice", method__extractor="cue", branches=4)
    for size in (8, 16):
        variant(
            tmp_path / f"branches={size},method.layout=hybrid",
            method__layout="hybrid",
            branches=size,
        )
    sweep = ["layout=hybrid, K=16", "layout=hybrid, K=8"]
    assert titles(tmp_path) == ["cpt splice + cue, K=4", "first_try", *sweep, "yardstick"]
    labels = [("yardstick", "Authors"), (str(tmp_path / STAMP), "Graft"), ("layout=hybrid", "Ours")]
    assert titles(tmp_path, *labels) == ["Authors", "Graft", "Ours, K=16", "Ours, K=8", "first_try"]
    with pytest.raises(CptError, match="no run is called 'other'"):
        titles(tmp_path, ("other", "x"))


def test_runs_of_one_name_are_told_apart_and_csv_keeps_its_column(tmp_path):
    for parent, layout in (("a", "prefix"), ("b", "append")):
        variant(tmp_path / parent / "try", method__layout=layout, method__extractor="cue")
    assert titles(tmp_path) == ["try (cpt append + cue)", "try (cpt prefix + cue)"]
    overview(load_runs([tmp_path / "a"], [("try", "=mine")])).save(tmp_path / "runs.csv")
    (row,) = rows(tmp_path / "runs.csv")
    assert (row["run"], row["name"]) == ("cpt prefix + cue, K=2", "'=mine")


@pytest.mark.slow
def test_every_pdf_fits_a_column_with_truetype_fonts_that_can_be_read(tmp_path):
    for name in ("a_rather_long_name_for_a_run_of_cpt", "b"):
        graded_run(tmp_path / name, {"x": ["10"], "y": ["11"]}, method__board_size=len(name))
    drawn = [section for section in sections_for(load_runs([tmp_path])) if section.draw]
    assert len(drawn) == 5
    for section in drawn:
        save_for_a_paper(section.draw, tmp_path / "chart.pdf")
        pdf = (tmp_path / "chart.pdf").read_bytes()
        assert (b"/Type3" in pdf, b"/FontFile2" in pdf) == (False, True)
        assert float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", pdf)[1]) == 3.25 * 72
        with rc_context(COLUMN_STYLE):
            figure = section.draw(COLUMN)
            figure.draw_without_rendering()
        assert min(text.get_fontsize() for text in figure.findobj(Text) if text.get_text()) >= 7
        box = figure.get_tightbbox()
        assert -0.01 < box.x0 < box.x1 < 3.26, section.name


def test_tidy_files_have_a_row_for_each_result_branch_and_note(tmp_path):
    run = RunReader(graded_run(tmp_path / "mine", {"x": ["12-", "111"], "y": ["221"]}))
    notes = run.trace("x", 0).notes
    run.trace_path("y", 0).write_text("damaged")
    loaded = load_runs([run.path])
    write_tidy_files(loaded, tmp_path)
    results, branches, written = (
        rows(tmp_path / f"{n}.csv") for n in ("results", "branches", "notes")
    )
    old = "setting run id repeat gold answer correct pass_at_1 tokens seconds flops kv_read_bytes"
    assert list(results[0])[:12] == old.split()
    assert [(r["id"], r["repeat"], r["correct"], r["name"]) for r in results] == [
        ("x", "0", "True", "mine"),
        ("x", "1", "True", "mine"),
        ("y", "0", "False", "mine"),
    ]
    assert "".join(row["answer"] or "-" for row in branches) == "12-111221"
    assert [row["branch"] for row in branches] == list("012") * 3
    assert [row["text"].lstrip("'") for row in written] == [note.text for note in notes] * 2
    assert [row["admitted"] for row in written[: len(notes)]] == [
        str(n.merged_into is None) for n in notes
    ]
