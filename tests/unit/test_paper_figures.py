"""The paper's figures, which a report shows beside a run's. The sums are from its own tables."""

from dataclasses import replace

import pytest
from pytest import approx

from cpt_sgl.report import paper, tables
from cpt_sgl.report.loading import load_runs
from cpt_sgl.report.paper import BOARD_SIZE, TAU_DUP, TAU_START, TAU_STOP
from tests.support.command import PAPER, variant

STOPS, STARTS = [0, 0.1, 0.2, 0.3], [0.3, 0.4, 0.5, 0.6, 1]


def sums(rows):
    return [sum(column) for column in zip(*rows, strict=True)]


@pytest.mark.parametrize(
    ("key", "benchmark", "values", "expected"),
    [
        (TAU_STOP, "hmmt24", STOPS, [229.56, 6.14, 1747]),
        (TAU_STOP, "hmmt25", STOPS, [263.64, 5.74, 1547]),
        (TAU_START, "hmmt24", STARTS, [280.86, 7.55, 2242]),
        (TAU_START, "hmmt25", STARTS, [321.33, 6.98, 1971]),
        (BOARD_SIZE, "hmmt25", [32, 64, 128, 256, 512, 1024], [383.4, 8.7, 2442]),
        (TAU_DUP, "hmmt25", [0.65, 0.7, 0.75, 0.8, 0.85], [326.54, 7.38, 1975]),
    ],
)
def test_an_ablation_sums_as_in_the_paper(key, benchmark, values, expected):
    assert sums(paper.ABLATIONS[key, benchmark, value] for value in values) == approx(expected)


def test_injection_and_components_sum_as_in_the_paper():
    injected = [paper.INJECTION[percent / 100] for percent in range(0, 101, 20)]
    assert sums(injected) == approx([325.06, 64 * 93_775 / 1e6, 1561])
    assert sums(paper.COMPONENTS.values()) == approx([3324.85, 447.2, 210.45, 915.97, 14.77])


@pytest.fixture
def run(tmp_path):
    return load_runs([variant(tmp_path / "run", **PAPER)])[0]


def cells(table):
    return dict(zip((column.title for column in table.columns), table.rows[-1], strict=True))


def test_the_tables_give_them_in_our_units(run):
    headline, ablated = cells(tables.replication([run])), cells(tables.ablation([run], TAU_DUP))
    names = ("Pass@1 (paper)", "generated tokens (paper)", "latency (paper)")
    assert [headline[name] for name in names[:2]] == approx([0.6679, 1_470_000])
    assert [ablated[name] for name in names] == approx([0.6679, 1_460_000, 402])
    _, *figures = tables.components([run]).rows[-1]
    assert figures == approx([331.72, 44.42, 22.39, 120.02e15, 1.5e15, None, None, None])


def test_any_other_setting_hides_them(run):
    assert None not in (paper.headline(run), paper.components(run))
    others = [replace(run, keys=run.keys | {key: "other"}) for key in paper.DEFAULTS]
    for section, change in (
        ("model", {"path": "other"}),
        ("method", {"name": "parallel"}),
        ("dataset", {"limit": 5}),
    ):
        changed = {section: getattr(run.settings, section).replace(**change)}
        others.append(replace(run, settings=run.settings.replace(**changed)))
    assert {(paper.headline(other), paper.components(other)) for other in others} == {(None, None)}
