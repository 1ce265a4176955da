"""Raw batches of requests, for benchmarks that time the server alone."""

import time
from collections.abc import Sequence
from random import Random

from cpt_sgl.text.tokens import Tokens
from experiments.support.harness import Served

SAMPLING = {"temperature": 0.6, "top_p": 0.95, "top_k": 20}


def tokens(count: int, seed: int) -> Tokens:
    return tuple(Random(str(seed)).choices(range(100, 40_000), k=count))


def continued(
    served: Served, prompts: Sequence[Tokens], count: int, scope: str
) -> tuple[float, tuple[Tokens, ...]]:
    """Returns the seconds that `count` more tokens took, and the prompts with those tokens."""
    sampling = [
        {"max_new_tokens": count, "ignore_eos": True, "sampling_seed": seed, **SAMPLING}
        for seed in range(len(prompts))
    ]
    body = {"input_ids": prompts, "sampling_params": sampling, "extra_key": scope}
    started = time.perf_counter()
    answers = served.connection.run(served.connection.send("/generate", body, timeout=3600))
    taken = time.perf_counter() - started
    pairs = zip(prompts, answers, strict=True)
    return taken, tuple((*prompt, *answer["output_ids"]) for prompt, answer in pairs)


def request(served: Served, prompts: Sequence[Tokens], count: int, scope: str) -> float:
    return continued(served, prompts, count, scope)[0]
