"""The reference workload, played by the real coordinator on a real server.

The workload decides where a branch ends and what its notes say. The server generates every token
and reports every count.
"""

from cpt_sgl.client.http_engine import HttpEngine
from cpt_sgl.cost.formulas import dimensions_of
from cpt_sgl.forecast.workload import Workload, WorkloadEngine, unrelated_vectors
from cpt_sgl.methods.attempt import Attempt
from cpt_sgl.methods.cpt.method import Cpt
from cpt_sgl.prompts import Prompts
from cpt_sgl.records import Problem, Result, Trace
from cpt_sgl.runs.solver import ProblemSolver
from experiments.support.harness import Served

REFERENCE = ["method.schedule.start_step=6", "method.schedule.stop_step=9"]
VARIANTS = {
    "reference": REFERENCE,
    "long": ["method.schedule.start_step=6", "method.schedule.stop_step=12"],
    "small-pool": [*REFERENCE, "workload.first_notes=100"],
}


def play(workload: Workload, served: Served) -> tuple[Result, Trace]:
    settings, parts = workload.played_settings(), workload.prompt_parts()

    def run(attempt: Attempt) -> None:
        if isinstance(settings.method, Cpt):
            settings.method.search(attempt, unrelated_vectors, parts)
        else:
            attempt.start_on(parts.board.around(()))
            attempt.advance()

    engine = WorkloadEngine(workload, HttpEngine(served.connection))
    dimensions = dimensions_of(settings.model)
    solver = ProblemSolver(
        settings, run, engine, served.chat, Prompts(), dimensions, served.context
    )
    return solver.solve(solver.begin(Problem(id="workload", question="scripted"), 0))
