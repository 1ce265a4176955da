"""The real threads, over methods, pools, replicas, delays, stops and failures."""

import time
from collections import Counter

import pytest

from cpt_sgl.client.replicas import Replicas
from cpt_sgl.records import Problem
from tests.support.scripted import Model, settings_for, solver_for
from tests.support.stress import CPT, EXTRACTORS, solve_at_once, stress


@pytest.mark.slow
@pytest.mark.parametrize("first", [0, 60])
def test_random_runs_end_with_the_results_of_a_roomy_pool(first):
    met = sum(map(stress, range(first, first + 60)), Counter())
    assert set(met) == {"wait", "retraction", "stop", "failure", "cancel"}


@pytest.mark.slow
@pytest.mark.parametrize("extractor", EXTRACTORS[1:], ids=str)
def test_extractions_that_lag_behind_a_branch_s_end_hang_nothing(extractor):
    class Lagging(Model):
        def generate(self, call):
            time.sleep(0.05 * (call.prompt.purpose == "extraction"))
            return super().generate(call)

    settings = settings_for(*CPT, "branches=3", "max_tokens=40")
    settings = settings.replace(method=settings.method.replace(extractor=extractor))
    solver = solver_for(Lagging(["a" * 99] * 3), settings, replicas=Replicas(1, 1000))
    ((result, _),) = solve_at_once(solver, [solver.begin(Problem(id="p", question="?"), 0)])
    assert [branch.tokens for branch in result.branches] == [40] * 3
    assert not any("none was in flight" in warning for warning in result.warnings)
