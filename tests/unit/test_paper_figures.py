"""The paper's figures, which a report shows beside a run's."""

from dataclasses import replace

import pytest
from pytest import approx

from cpt_sgl.report import paper, tables
from cpt_sgl.report.loading import load_runs
from cpt_sgl.report.paper import TAU_DUP
from tests.support.command import PAPER, variant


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
