"""Where SGLang alone would sample from another distribution than the model's."""

import json

import numpy as np
import pytest

from cpt_sgl.runtime.corrections import separate_pads
from experiments.support.tiny import save_model
from tests.support.real import CHUNKED, fresh, running, tokens
from tests.support.reference import check_attention

pytestmark = pytest.mark.xdist_group("corrections")


def first_draws(drafts, tree, probabilities):
    """What a GPU's sampler draws after the root: it walks the children with one coin."""
    drawn, left = np.zeros_like(probabilities), 1.0
    children = drafts[tree.sum(-1) == 2]
    for token in children:
        share = min(left, probabilities[token])
        drawn[token] += share
        left -= share
    rest = probabilities.copy()
    rest[children] = 0
    return drawn + left * rest / rest.sum()


@pytest.mark.parametrize(
    ("text", "biased"), [([], 0.3), ([7, 1], 0.2), ([7, 0], 0.3), ([7, 1, 2, 3], 0.1)]
)
def test_the_pads_of_a_short_draft_favour_no_token(text, biased):
    from sglang.srt.speculative.cpp_ngram.ngram_corpus import NgramCorpus

    trie, probabilities = NgramCorpus(draft_token_num=4, capacity=1000), np.full(10, 0.1)
    trie.batch_put([text or [5, 6]])
    trie.synchronize()
    drafts, trees = trie.batch_get(["a"], [[7]], [1])
    drafts, trees = drafts.reshape(1, 4), trees.reshape(1, 4, 4)
    assert first_draws(drafts[0], trees[0], probabilities)[0] == pytest.approx(biased)
    separate_pads(drafts, trees)
    assert drafts[0, : len(text)].tolist() == text
    assert first_draws(drafts[0], trees[0], probabilities) == pytest.approx(probabilities)


@pytest.fixture(scope="module")
def replicas(tmp_path_factory):
    """A Llama whose config ties a head that its checkpoint has untied, under SGLang's sampler."""
    model = save_model(tmp_path_factory.mktemp("tied"), "llama")
    config = json.loads((model / "config.json").read_text())
    (model / "config.json").write_text(json.dumps(config | {"tie_word_embeddings": True}))
    keys = (CHUNKED, "server.dp_size=2", "+server.args.sampling_backend=pytorch")
    with running(model, *keys, environment={"SGLANG_CPU_OMP_THREADS_BIND": "0|1"}) as server:
        yield server


def test_replicas_with_equal_batches_write_different_texts(replicas):
    sampling = {"max_new_tokens": 30, "temperature": 1, "ignore_eos": True}
    body = {"input_ids": tokens(9, "prompt"), "sampling_params": sampling, "extra_key": fresh()}
    first, second = (replicas.send("/generate", body | {"routed_dp_rank": n}) for n in (0, 1))
    assert first["output_ids"] != second["output_ids"]


def test_a_head_of_its_own_gives_the_logits_of_transformers(replicas):
    check_attention(replicas, routed_dp_rank=0)
