"""Runs a method's rounds as SGLang programs."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from cpt_sgl.client.lanes import Lane
from cpt_sgl.client.session import Session
from cpt_sgl.methods.branch import Branch
from cpt_sgl.methods.requests import CptRound, Request, Work
from cpt_sgl.programs.cpt import cpt
from cpt_sgl.programs.interpreter import TokenBackend, run
from cpt_sgl.programs.sampling import sampling, separate_chat
from cpt_sgl.programs.tasks import Tasks


class SglDriver:
    """Implements `requests.Driver` for real runs."""

    def __init__(self, session: Session) -> None:
        self._session = session

    @contextmanager
    def running_cpt(self, round: CptRound) -> Iterator[None]:
        with Tasks(self._session, on_failure=round.abort) as tasks:
            self._start(cpt, round.branches, round.lanes, round, tasks)
            yield

    def run_round(self, branches: Sequence[Branch], lanes: Sequence[Lane], work: Work) -> None:
        with Tasks(self._session) as tasks:
            self._start(sampling, branches, lanes, work, tasks)

    def run_chat(self, request: Request) -> None:
        run(separate_chat, TokenBackend(self._session), request)

    def _start(
        self,
        program: Any,
        branches: Sequence[Branch],
        lanes: Sequence[Lane],
        work: CptRound | Work,
        tasks: Tasks,
    ) -> None:
        """Starts the program once for each group of branches with one head on one replica."""
        session, by_index = self._session, {branch.index: branch for branch in branches}
        groups = defaultdict(list)
        for lane in session.claim(lanes):
            groups[lane.head, lane.replica].append(lane)
        for group in groups.values():
            first, siblings = group[0], [by_index[lane.branch] for lane in group]
            backend = TokenBackend(session, first.warm_up, session.claims[first.branch])
            tasks.start(run, program, backend, first.head, siblings, work, tasks)
