"""From a problem to its graded result and trace."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

from cpt_sgl.blackboard.embedder import Embedder
from cpt_sgl.client.chat import Chat
from cpt_sgl.client.engine import Engine
from cpt_sgl.client.session import Session
from cpt_sgl.cost.diagnosis import diagnose
from cpt_sgl.cost.flops import Dimensions, price
from cpt_sgl.cost.ledger import usage_of
from cpt_sgl.evaluation import judge
from cpt_sgl.evaluation.grading import grade_result
from cpt_sgl.methods.cpt.coordinator import run_cpt
from cpt_sgl.methods.cpt.wording import wording_for
from cpt_sgl.methods.deepconf import run_deepconf
from cpt_sgl.methods.job import Job, Outcome
from cpt_sgl.methods.leap import run_leap
from cpt_sgl.methods.parallel import run_injected, run_parallel
from cpt_sgl.prompts import Prompts
from cpt_sgl.records import Problem, Result, Trace
from cpt_sgl.runs.injection import EarlierPools
from cpt_sgl.settings import CptSettings, DeepConfSettings, LeapSettings, Settings

Method = Callable[[Job], Outcome]

# SGLang keeps a few positions of the context to itself.
CONTEXT_MARGIN = 8

_embedder = lru_cache(maxsize=1)(Embedder)


def load_method(settings: Settings, problems: Sequence[Problem]) -> Method:
    """Loads what the method needs, so that no problem's latency includes it."""
    method = settings.method
    if isinstance(method, CptSettings):
        embed = _embedder(method.pool.embedder, method.pool.device)
        return lambda job: run_cpt(job, method, embed, wording_for(job))
    if isinstance(method, DeepConfSettings):
        judge.warm_up()
        return lambda job: run_deepconf(job, method)
    if isinstance(method, LeapSettings):
        return lambda job: run_leap(job, method)
    if method.inject.source is None:
        return run_parallel
    pools, share = EarlierPools(method.inject.source, problems), method.inject.share
    return lambda job: run_injected(job, pools.pool(job.problem, job.repeat), share)


@dataclass(frozen=True)
class Solver:
    settings: Settings
    method: Method
    engine: Engine
    chat: Chat
    prompts: Prompts
    dimensions: Dimensions
    context_length: int
    # Problems that share the server, counting those of a sweep's other jobs.
    concurrency: int = 1

    def job(self, problem: Problem, repeat: int) -> Job:
        """Its clock starts now."""
        session = Session(self.engine, self.settings.seed, problem.id, repeat)
        limit = self.context_length - CONTEXT_MARGIN
        return Job(problem, repeat, self.settings, session, self.chat, self.prompts, limit)

    def solve(self, job: Job) -> tuple[Result, Trace]:
        with job.session as session:
            outcome = self.method(job)
            latency = session.ledger.latency()
        problem, requests = job.problem, session.ledger.requests
        result = Result(
            id=problem.id,
            repeat=job.repeat,
            question=problem.question,
            gold=problem.answer,
            task=problem.task,
            thinking=self.chat.thinks,
            voting=outcome.voting,
            branches=[
                branch.result(self.chat).replace(
                    discarded=branch.index in outcome.discarded,
                    confidence=outcome.confidences.get(branch.index),
                )
                for branch in outcome.branches
            ],
            usage=usage_of(requests),
            flops=price(requests, self.dimensions, self.settings.method.name),
            latency=latency,
            concurrency=self.concurrency,
            warnings=outcome.warnings + diagnose(requests),
        )
        trace = Trace(
            id=problem.id,
            repeat=job.repeat,
            steps=outcome.steps,
            notes=outcome.notes,
            insertions=[text for b in outcome.branches for text in b.inserted_text(self.chat)],
            requests=requests,
        )
        return grade_result(result), trace
