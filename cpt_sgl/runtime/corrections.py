"""Corrects SGLang where it would sample from another distribution than the model's."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from safetensors.torch import load_file
from sglang.srt.plugins.hook_registry import HookRegistry, HookType

HEAD, EMBEDDING = "lm_head.weight", "model.embed_tokens.weight"


def install() -> None:
    trie = "sglang.srt.speculative.cpp_ngram.ngram_corpus.NgramCorpus.batch_get"
    HookRegistry.register(trie, _after_drafting, HookType.AFTER)
    scheduler = "sglang.srt.managers.scheduler.Scheduler.__init__"
    HookRegistry.register(scheduler, _seed_the_replica, HookType.AFTER)
    loader = "sglang.srt.model_loader.loader.DefaultModelLoader.load_model"
    HookRegistry.register(loader, _keep_an_own_head, HookType.BEFORE)


def _after_drafting(drafts: Any, trie: Any, *_args: Any, **_kwargs: Any) -> None:
    nodes = trie.draft_token_num
    tokens, trees = drafts
    separate_pads(tokens.reshape(-1, nodes), trees.reshape(-1, nodes, nodes))


def separate_pads(tokens: NDArray[np.int64], trees: NDArray[np.int64]) -> None:
    """Makes the children of each root distinct tokens, in place.

    The trie fills a short draft up with token 0 under the root. A GPU's sampler adds up the
    probabilities of siblings, so it would draw that token too often.
    """
    is_child = trees.sum(-1) == 2
    is_zero = is_child & (tokens == 0)
    for request in np.flatnonzero(is_zero.sum(-1) > 1):
        siblings = set(tokens[request, is_child[request]].tolist())
        spare = 0
        for node in np.flatnonzero(is_zero[request])[1:]:
            while spare in siblings:
                spare += 1
            tokens[request, node] = spare
            siblings.add(spare)


def _seed_the_replica(_result: None, scheduler: Any, *_args: Any, **_kwargs: Any) -> None:
    """SGLang gives all replicas one seed, so equal batches would write equal branches."""
    from sglang.srt.runtime_context import get_parallel
    from sglang.srt.utils import set_random_seed

    # The ranks of one replica must go on drawing the same tokens.
    if replica := get_parallel().dp_rank:
        set_random_seed(scheduler.random_seed + replica)


def _keep_an_own_head(loader: Any, *, model_config: Any, **_others: Any) -> None:
    """SGLang would drop a head that differs from the embeddings. transformers unties it."""
    config = model_config.hf_config
    if not getattr(config, "tie_word_embeddings", False):
        return
    _, files, is_safetensors = loader._prepare_weights(
        model_config.model_path, model_config.revision, fall_back_to_pt=True
    )
    matrices = {}
    for file in files:
        # Both map the file, and read nothing yet.
        tensors = load_file(file) if is_safetensors else torch.load(file, "cpu", mmap=True)
        for name in {HEAD, EMBEDDING} & tensors.keys():
            matrices[name] = tensors[name]
    if len(matrices) == 2 and not matrices[HEAD].equal(matrices[EMBEDDING]):
        config.tie_word_embeddings = False
