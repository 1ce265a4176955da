"""The requests that the real coordinator makes for a workload, recorded without a server."""

import sys

from cpt_sgl.backend.dry_run import DryRun, RecordedRound
from cpt_sgl.client.session import Session
from cpt_sgl.forecast.stand_ins import BlankEngine, ExactPool, RoughChat
from cpt_sgl.forecast.workload import Workload, WorkloadEngine
from cpt_sgl.methods.cpt.method import Cpt
from cpt_sgl.methods.rounds import advance
from cpt_sgl.prompts import Prompts
from cpt_sgl.records import Problem
from cpt_sgl.search.state import Search


def record(workload: Workload) -> list[RecordedRound]:
    """Runs the coordinator on a workload, and returns its requests round by round.

    Methods other than CPT are taken for parallel sampling.
    """
    settings, parts = workload.played_settings(), workload.prompt_parts()
    problem, chat = Problem(id="workload", question=""), RoughChat(workload.factor)
    session = Session(BlankEngine(), settings.seed)
    dry_run = DryRun(session, chat, WorkloadEngine(workload, BlankEngine()).generate)
    # The real prompt may fit into a context that the assumed one does not.
    head = parts.instructed_board(()) if isinstance(settings.method, Cpt) else parts.board(())
    context = max(len(head) + 1, (settings.model.context_length or sys.maxsize) // workload.factor)
    search = Search(problem, 0, settings, session, dry_run, chat, Prompts(), context)
    with session:
        if isinstance(settings.method, Cpt):
            settings.method.play(search, ExactPool(), parts)
        else:
            search.start_on(parts.board(()))
            advance(search)
    return dry_run.rounds()
