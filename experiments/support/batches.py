"""Raw batches of requests, for benchmarks of the server alone."""

from collections.abc import Sequence
from random import Random

from cpt_sgl.text.tokens import Tokens
from experiments.support.harness import Served

SAMPLING = {"temperature": 0.6, "top_p": 0.95, "top_k": 20}


def tokens(count: int, seed: int) -> Tokens:
    return tuple(Random(str(seed)).choices(range(100, 40_000), k=count))


def request(served: Served, prompts: Sequence[Tokens], count: int, scope: str) -> None:
    """Generates `count` more tokens after each prompt."""
    sampling = [
        {"max_new_tokens": count, "ignore_eos": True, "sampling_seed": seed, **SAMPLING}
        for seed in range(len(prompts))
    ]
    body = {"input_ids": prompts, "sampling_params": sampling, "extra_key": scope}
    served.connection.run(served.connection.send("/generate", body, timeout=3600))
