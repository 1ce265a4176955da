"""Seeded top-k, top-p and min-p sampling without a sort of the vocabulary."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

# Candidates to start with when top-k is unset; most of the probability is in far fewer.
FIRST_CANDIDATES = 256


def draw(
    probs: Tensor, top_ks: Tensor, top_ps: Tensor, min_ps: Tensor, seeds: Tensor, positions: Tensor
) -> Tensor:
    """Draws a token for each row of `probs`, from the same candidates as SGLang's own sampler.

    The noise depends on the seed, the position and the token alone. So a draw does not depend on
    the rest of the batch, and rounding noise changes it only in a near tie.
    """
    vocabulary = probs.shape[-1]
    most = min(int(top_ks.max()), vocabulary)
    top, tokens = probs.topk(min(most, FIRST_CANDIDATES))
    if bool(((top_ks > top.shape[-1]) & (top.sum(-1) <= top_ps)).any()):
        top, tokens = probs.topk(most)
    dropped = (
        (torch.arange(top.shape[-1]) >= top_ks[:, None])
        | (top.cumsum(-1) - top > top_ps[:, None])
        | (top < top[:, :1] * min_ps[:, None])
    )
    # The largest p/E, with E exponential, is a draw from p.
    race = top.masked_fill(dropped, 0) / _exponential(seeds, positions, tokens)
    return tokens.gather(1, race.argmax(-1, keepdim=True)).squeeze(1)


def _exponential(seeds: Tensor, positions: Tensor, tokens: Tensor) -> Tensor:
    def bits(values: Tensor) -> NDArray[np.uint64]:
        return values.numpy().astype(np.uint64)

    stream = _mix(_mix(bits(seeds)) + bits(positions))
    uniform = ((_mix(stream[:, None] + bits(tokens)) >> np.uint64(12)) + 0.5) / 2.0**52
    return torch.from_numpy(-np.log(uniform))


def _mix(x: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The SplitMix64 hash."""
    x = x + np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))
