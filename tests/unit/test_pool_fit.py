"""What a run is told of a pool that is too small for one request."""

import pytest

from cpt_sgl.records import Problem
from cpt_sgl.runs.pool_fit import Demand, pool_warnings
from cpt_sgl.server.facts import ServerFacts
from tests.support.scripted import Model, settings_for, solver_for


@pytest.mark.parametrize(
    ("pool", "words"),
    [
        (39_000, ["one branch with its prompt can take 40,000"]),
        (45_000, ["longest request is estimated at 50,000"]),
        (50_000, []),
    ],
)
def test_a_host_cache_does_not_make_up_for_it(pool, words):
    facts = ServerFacts(kv_tokens=pool, host_tokens=2_000_000)
    warnings = pool_warnings(Demand(branch=40_000, request=50_000, search=1_000_000), facts)
    assert len(warnings) == len(words)
    for warning, expected in zip(warnings, words, strict=True):
        assert expected in warning
        assert "max_tokens" in warning


@pytest.mark.parametrize("method", ["cpt", "parallel"])
def test_a_branch_counts_the_prompt_that_the_longest_problem_really_sends(method):
    settings = settings_for(f"method={method}", "branches=1", "max_tokens=8")
    solver = solver_for(Model(["hm" * 9]), settings)
    problems = [Problem(id="a", question="Why?"), Problem(id="b", question="Why? " * 99)]
    _, trace = solver.solve(solver.begin(problems[1], 0))
    sent = next(r.prompt_tokens for r in trace.requests if r.purpose == "sampling")
    assert Demand.of(solver, problems, 1, 1).branch == sent + 8
