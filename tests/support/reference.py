"""What the server should compute, worked out with transformers."""

from functools import cache

import torch
from transformers import AutoModelForCausalLM, DynamicCache

from cpt_sgl.client.engine import Decoding, Grafts, Prompt
from cpt_sgl.client.session import Session
from cpt_sgl.runtime.graft_key import GraftKey
from tests.support.real import VOCABULARY, fresh, logprobs, tokens


@cache
def model_in(folder):
    return AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32).requires_grad_(False)


def assert_close(actual, expected):
    torch.testing.assert_close(actual, expected, atol=1e-3, rtol=0)


def assert_ordinary(server, prompt, answer):
    sequence = torch.tensor([prompt + answer["output_ids"][:-1]])
    logits = model_in(server.model)(sequence).logits[0, len(prompt) - 1 :]
    assert_close(logprobs(answer), logits.log_softmax(-1))


def grafted_logprobs(folder, prompt, source, spans):
    """Rotates nothing: the notes are computed again, with their prompt moved to end at the span."""
    model, past = model_in(folder), DynamicCache()
    for start, end in spans:
        model(torch.tensor([prompt[past.get_seq_length() : start]]), past_key_values=past)
        apart = DynamicCache()
        positions = torch.arange(start - source, end)[None]
        sequence = torch.tensor([prompt[:source] + prompt[start:end]])
        model(sequence, position_ids=positions, past_key_values=apart)
        for index, layer in enumerate(apart.layers):
            past.update(layer.keys[:, :, source:], layer.values[:, :, source:], index)
    rest = torch.tensor([prompt[past.get_seq_length() :]])
    return model(rest, past_key_values=past).logits[0, -1:].log_softmax(-1)


def check_attention(server, page=1, **fields):
    """Cold and cached, ragged, longer than a prefill chunk, and two problems in one batch."""
    scope, problems = fresh(), [tokens(700, "first"), tokens(90, "second")]
    for prompt in problems:
        answer = server.generate(prompt, scope, 3, **fields)
        assert answer["meta_info"]["cached_tokens"] == 0
        assert_ordinary(server, prompt, answer)
    prompts = [shared + tokens(n, f"own {n}") for shared in problems for n in (0, 1, 17, 300)]
    prompts.append(tokens(3, "alone"))
    answers = server.generate(prompts, scope, 12, **fields)
    assert [a["meta_info"]["cached_tokens"] for a in answers[:8:4]] == [
        699 // page * page,
        89 // page * page,
    ]
    for prompt, answer in zip(prompts, answers, strict=True):
        assert_ordinary(server, prompt, answer)


def graft_key(scope, source, spans=(), strict=False):
    return GraftKey(scope=scope, source=source, spans=tuple(spans), strict=strict).encode()


def check_grafts(server):
    """After one, two and three grafts."""
    scope, head = fresh(), tokens(60, "head")
    prompt, spans = head, []
    for number, (own, size) in enumerate([(33, 20), (400, 300), (5, 1)]):
        prompt = prompt + tokens(own, f"own {number}")
        notes = tokens(size, f"notes {number}")
        server.generate(prompt, graft_key(scope, 60, spans), 0)
        server.generate(head + notes, graft_key(scope, 60), 0)
        spans.append((len(prompt), len(prompt) + size))
        prompt = prompt + notes + tokens(4, "lead-in")
        answer = server.generate(prompt, graft_key(scope, 60, spans))
        assert answer["meta_info"]["cached_tokens"] == len(prompt) - 4
        assert_close(logprobs(answer), grafted_logprobs(server.model, prompt, 60, spans))
        ordinary = grafted_logprobs(server.model, prompt, 60, [])
        assert (logprobs(answer) - ordinary).abs().max() > 0.01, "the check would not notice"


def check_regrafting(server, engine, pool):
    """A prompt with two grafts gives the same logits after the pool was emptied.

    Returns the requests that it took then.
    """
    prompt, spans = tokens(179, "regrafted"), ((90, 110), (150, 175))
    grafted = Prompt(tuple(prompt), "sampling", 0, 0, Grafts(60, spans))
    expected = grafted_logprobs(server.model, prompt, 60, spans)
    with Session(engine) as session:
        for _ in range(2):
            known = len(session.ledger.requests)
            (top,) = session.generate(grafted, Decoding(1, top_logprobs=VOCABULARY)).top_logprobs
            assert_close(torch.tensor([[logprob for _, logprob in sorted(top)]]), expected)
            server.generate(tokens(pool - 10, "flood"), fresh())
    return session.ledger.requests[known:]
