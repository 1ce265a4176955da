"""A researcher's SGLang programs, run inside a method."""

from dataclasses import replace

from cpt_sgl.extend import Method
from cpt_sgl.records import Problem
from tests.support.stress import solve_at_once


def run_method(searcher, body):
    """Returns the result, the trace and what `body(attempt)` returned. A hang fails the test."""
    returned = []

    class Mine(Method):
        def run(self, attempt):
            returned.append(body(attempt))

    searcher = replace(searcher, coordinator=Mine(name="mine").load(None))
    search = searcher.begin(Problem(id="p", question="Q?", answer="42"), 0)
    (end,) = solve_at_once(searcher, [search])
    if isinstance(end, BaseException):
        raise end
    return *end, returned[0]
