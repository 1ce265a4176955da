"""What a forecast assumes of n-gram speculation."""

from dataclasses import dataclass

import numpy as np

from cpt_sgl.errors import CptError
from cpt_sgl.runtime.speculation import Speculation
from cpt_sgl.runtime.switches import NGRAM
from cpt_sgl.settings import Settings

# By `server.drafts`, on Qwen3-8B's traces: see experiments/draft_replay.py.
TOKENS_PER_STEP = {2: 1.51, 3: 1.80, 4: 1.98, 6: 2.21, 8: 2.35, 12: 2.53, 16: 2.64}


@dataclass(frozen=True)
class Drafts:
    """What n-gram speculation does to a decode step. The defaults describe plain decoding."""

    # For each request, the positions that a decode step computes and the tokens that it accepts.
    positions: int = 1
    tokens_per_step: float = 1
    # KV slots that the server keeps ready beyond each request.
    reserve: int = 0

    @staticmethod
    def of(settings: Settings) -> "Drafts":
        """Returns what these settings' server would do.

        Speculation of another kind is taken for plain decoding. Raises CptError.
        """
        planned = Speculation.planned(settings.server)
        if planned is None or planned.algorithm != NGRAM:
            return Drafts()
        rate = settings.workload.tokens_per_step or usual_tokens_per_step(planned.tokens)
        if rate > planned.tokens:
            raise CptError(
                f"workload.tokens_per_step={rate:g} is more than a step can give with "
                f"server.drafts={planned.tokens}"
            )
        return Drafts(planned.tokens, rate, planned.reserve)

    def steps_for(self, tokens: int) -> int:
        """Returns the decode steps that give these tokens, none of which is a request's first."""
        return max(1, round(tokens / self.tokens_per_step)) if tokens else 0


def usual_tokens_per_step(drafts: int) -> float:
    return float(np.interp(drafts, [1, *TOKENS_PER_STEP], [1, *TOKENS_PER_STEP.values()]))
