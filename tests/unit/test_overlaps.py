"""Runs that used one server at the same time are not compared in silence."""

import json

import pytest

from cpt_sgl.report.cautions import cautions
from cpt_sgl.report.loading import load_runs
from cpt_sgl.report.overlaps import uses_of
from tests.support.command import summary_of, variant
from tests.support.invented_runs import invent

SHARED = "at the same time"


def warnings_of(*folders):
    return [text for text in cautions(load_runs(folders)) if SHARED in text]


def at(second):
    return f"2026-03-04T10:00:{second:06.3f}+00:00"


def recorded(folder, url=None, **fields):
    summary = summary_of(variant(folder, server__url=url))
    summary["environments"][0] |= fields
    (folder / "summary.json").write_text(json.dumps(summary))
    return folder


@pytest.mark.parametrize(
    ("server", "start", "end", "count"),
    [
        ("a:1", 15, 30, 2),
        ("a:1", 12, 13, 2),
        ("a:1", 20, 30, 0),
        ("a:1", 0, 10, 0),
        ("b:1", 5, 30, 0),
    ],
)
def test_only_one_server_at_one_time_counts(tmp_path, server, start, end, count):
    first = recorded(tmp_path / "first", server="a:1", started=at(10), ended=at(20))
    second = recorded(tmp_path / "second", server=server, started=at(start), ended=at(end))
    assert len(warnings_of(first, second)) == count


def test_a_folder_of_an_earlier_release_is_judged_by_its_url_and_latencies(tmp_path):
    first = recorded(tmp_path / "first", "http://localhost:30000", started=at(10))
    second = recorded(tmp_path / "second", "http://127.0.0.1:30000/v1", started=at(10.001))
    later = recorded(tmp_path / "later", "http://localhost:30000", started="2026-03-05T10:00:00Z")
    assert (len(warnings_of(first, second)), warnings_of(first, later)) == (2, [])


def test_such_a_run_lasted_its_latencies_over_the_problems_in_flight(tmp_path):
    run = invent(tmp_path / "run", [1, 1, 1], 1, server__url="http://localhost:30000")
    summary = run.summary.replace(environments=[run.summary.environments[0].replace(concurrency=3)])
    (use,) = uses_of(run.settings, summary, run.scores)
    assert use.end - use.start == pytest.approx((12 + 24 + 36) / 3)


@pytest.mark.slow
def test_a_sweep_s_jobs_record_their_times_and_do_not_overlap(remote, tmp_path):
    assert remote.run("seed=0,1", "-m").code == 0
    first, second = (summary_of(tmp_path / "run" / f"seed={n}")["environments"][0] for n in (0, 1))
    assert first["started"] < first["ended"] < second["started"]
    assert first["server"] == second["server"]
    assert first["server"].endswith(f":{remote.server_port}")
    assert warnings_of(tmp_path / "run") == []
