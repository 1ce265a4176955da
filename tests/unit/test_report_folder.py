"""A report replaces its own files and no others, and shows all runs that it is given."""

import re

import pytest

from cpt_sgl.errors import CptError
from cpt_sgl.folder.reader import RunReader, find_runs
from cpt_sgl.report.formulas import with_formulas
from cpt_sgl.report.loading import load_runs, pooled
from cpt_sgl.report.table import write_csv
from tests.support.command import rows, variant
from tests.support.graded_runs import graded_run

ANSWERS = {"p": ["11"], "q": ["10"]}


@pytest.mark.slow
def test_a_second_report_leaves_no_file_of_the_first_and_all_of_the_user_s(cpt, tmp_path):
    runs, out = [graded_run(tmp_path / name, ANSWERS) for name in "ab"], tmp_path / "paper"
    assert cpt("report", *runs, "-o", out, "--baseline", "a").code == 0
    assert (out / "verdicts.tex").exists()
    (out / "mine.tex").write_text("mine")
    RunReader(runs[0]).trace_path("p", 0).unlink()
    done = cpt("report", runs[0], "-o", out)
    assert (done.code, "a lacks 1 trace" in done.err) == (0, True)
    assert (list(out.glob("verdicts.*")), (out / "mine.tex").read_text()) == ([], "mine")
    assert len(rows(out / "results.csv")) == 2


@pytest.mark.slow
def test_a_report_stops_before_it_overwrites_a_file_of_the_user_s(cpt, tmp_path):
    (out := tmp_path / "paper").mkdir()
    (out / "runs.tex").write_text("mine")
    done = cpt("report", graded_run(tmp_path / "a", ANSWERS), "-o", out)
    assert (done.code, "holds runs.tex, which no report wrote" in done.err) == (1, True)
    assert [(file.name, file.read_text()) for file in out.iterdir()] == [("runs.tex", "mine")]


def test_a_run_hides_no_sweep_within_its_folder(tmp_path):
    folders = {variant(tmp_path / "mine"), variant(tmp_path / "mine" / "branches=3")}
    assert {run.path for run in find_runs(tmp_path / "mine")} == folders


def test_files_of_one_name_are_two_datasets_unless_they_share_problems(tmp_path):
    def run_on(name, problems):
        return graded_run(tmp_path / name, problems, dataset__path=f"/data/{name}/test.jsonl")

    easy, copy = run_on("easy", ANSWERS), run_on("copy", ANSWERS)
    runs = load_runs([easy, run_on("hard", {"r": ["00"]})])
    assert [run.dataset for run in runs] == ["easy/test.jsonl", "hard/test.jsonl"]
    assert pooled(runs)[0].metrics.problems == 3
    with pytest.raises(CptError, match="--pool needs"):
        pooled(load_runs([easy, copy]))


def test_a_negative_number_is_no_formula_to_a_spreadsheet(tmp_path):
    write_csv(tmp_path / "a.csv", ["gold"], [["-13"], ["-0.5"], ["-1+A1"], ["-1/2"]])
    assert [row["gold"] for row in rows(tmp_path / "a.csv")] == ["-13", "-0.5", "'-1+A1", "'-1/2"]


@pytest.mark.parametrize(
    ("space", "width"),
    [(r"\quad", "1em"), (r"\qquad", "2em"), (r"\\", "1em"), (r"\hspace{-90em}", "0em")],
)
def test_a_space_keeps_two_formulas_apart(space, width):
    drawn = with_formulas(f"$x = 1 {space} 2y = 3$")
    assert re.search(rf'1</mn><mspace width="{width}"></mspace><mn>2', drawn)
