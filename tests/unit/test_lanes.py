"""The room in the KV pool that a round asks for."""

import pytest

from cpt_sgl.records import Problem
from cpt_sgl.search.lanes import Lanes
from tests.support.scripted import Model, settings_for, solver_for


@pytest.mark.parametrize(
    ("max_tokens", "room", "most", "growth"),
    [(50, 90, None, 50), (50, 30, None, 30), (50, 30, 20, 20), (50, 30, 40, 30)],
)
def test_a_lane_grows_to_the_end_of_its_budget_context_or_chunk(max_tokens, room, most, growth):
    settings = settings_for("method=parallel", "branches=1", f"max_tokens={max_tokens}")
    search = solver_for(Model([""]), settings).begin(Problem(id="p", question="Q?"), 0)
    with search.session:
        search.start_on((7,) * (search.context_limit - room))
        (lane,) = Lanes(search, search.branches, 0, most).lanes
    assert lane.growth == growth


def lanes_of(*keys, most=None, **options):
    settings = settings_for("method=parallel", "branches=2", "max_tokens=90", *keys)
    search = solver_for(Model([""]), settings).begin(Problem(id="p", question="Q?"), 0)
    with search.session:
        search.start_on((7,) * 5)
        branch = search.branches[1]
        branch.body, branch.generated, branch.grafted = (8,) * 12, 10, ((6, 9), (11, 12))
        return Lanes(search, search.branches, 0, most, **options).lanes


def test_a_lane_and_its_claim_have_the_branch_s_sizes():
    first, second = lanes_of(most=20)
    assert (first.aside, first.grafted, first.likely_length) == (0, 0, 30)
    claim = second.claim(problem=3)
    assert (claim.head, claim.reach, claim.limit, claim.inserted, claim.grafted) == (
        5,
        12,
        32,
        2,
        4,
    )
    endless = lanes_of("sampling.ignore_eos=true", aside=6)[1]
    assert (endless.likely_length, endless.growth, endless.aside) == (90, 80, 6)
