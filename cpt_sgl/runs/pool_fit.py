"""Whether a server's KV pool holds what a run will ask of it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from cpt_sgl.cost.diagnosis import MORE_ROOM
from cpt_sgl.errors import CptError
from cpt_sgl.forecast.context import at_context
from cpt_sgl.forecast.forecast import forecast
from cpt_sgl.methods.cpt.method import Cpt
from cpt_sgl.model.template import Message
from cpt_sgl.records import Problem
from cpt_sgl.runs.searcher import Searcher
from cpt_sgl.search.heads import answer_rule, render
from cpt_sgl.search.prompt_parts import prompt_parts
from cpt_sgl.server.facts import ServerFacts

LARGER_POOL = (
    "A host cache does not help, since a request must fit into the pool itself. Lower "
    "max_tokens, or enlarge the pool with server.kv_tokens, server.tp_size or "
    "+server.args.mem_fraction_static."
)


@dataclass(frozen=True)
class Demand:
    """The tokens that a run needs on one replica."""

    # The prompt and `max_tokens`.
    branch: int
    # With a board, notes or an extraction, as forecast.
    request: int
    # All that is worth keeping at one time.
    search: int

    @staticmethod
    def of(
        searcher: Searcher, problems: Sequence[Problem], at_once: int, replicas: int
    ) -> "Demand":
        """Forecasts it for `at_once` problems in flight.

        No request outgrows the model's context.
        """
        context = searcher.context_length
        settings = at_context(searcher.settings, context)
        plan = forecast(settings)
        return Demand(
            min(context, _longest_prompt(searcher, problems) + settings.max_tokens),
            min(context, plan.longest_request),
            plan.needed_kv_tokens(at_once, replicas),
        )


def pool_warnings(demand: Demand, facts: ServerFacts, questions: int = 0) -> list[str]:
    """Warns where the KV pool is smaller than the demand.

    The gravest comes first. `questions` are those that `cpt api` answers at once.
    """
    pool, warnings = facts.kv_tokens, []
    if pool is None:
        hidden = (
            "The router hides its workers' KV pools, so all branches start at once, and a "
            "small pool loses the saving. Set server.kv_tokens to a worker's pool."
        )
        return [hidden] if len(facts.routes) > 1 else []
    holds = f"The server's KV pool holds {pool:,} tokens"
    if pool < demand.branch:
        warnings.append(
            f"{holds}, and one branch with its prompt can take {demand.branch:,}. A problem "
            f"fails if a branch outgrows the pool. {LARGER_POOL}"
        )
    elif pool < demand.request:
        warnings.append(
            f"{holds}, and this run's longest request is estimated at {demand.request:,}. A "
            f"problem fails if a request outgrows the pool. {LARGER_POOL}"
        )
    if max(pool, facts.host_tokens) < demand.search:
        host = f" and its host cache {facts.host_tokens:,}" if facts.host_tokens else ""
        when = f" with api.max_running={questions} questions at once" if questions > 1 else ""
        warnings.append(
            f"{holds}{host}, and this run is estimated to need {demand.search:,}{when}. Branches "
            f"will take turns, and what is evicted meanwhile is computed again. {MORE_ROOM}"
        )
    return warnings


def _longest_prompt(searcher: Searcher, problems: Sequence[Problem]) -> int:
    """Returns the longest prompt's length without notes, or else the assumed length."""
    if problems:
        longest = max(problems, key=lambda problem: len(problem.question))
        search = searcher.for_a_trial().begin(longest, 0)
        # Errors in a prompt are ignored here, since solving reports them.
        with search.session, suppress(CptError):
            if isinstance(searcher.settings.method, Cpt):
                return len(prompt_parts(search).board(()))
            turns = Message("system", answer_rule(search)), Message("user", search.problem.question)
            return len(render(search, *turns)[0])
    return searcher.settings.workload.prompt_tokens
