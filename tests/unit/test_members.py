"""What the plan of shared reads is told of SGLang's requests. Stand-ins play SGLang's objects."""

from array import array
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from cpt_sgl.runtime.graft_key import GraftKey
from cpt_sgl.runtime.sharing import members
from cpt_sgl.runtime.sharing.plan import TOKEN

# Notes of 10 tokens, whose values are sampled at 10, 13, 16 and 19.
GRAFT = GraftKey(scope="s", source=4, spans=((10, 20),))


class Request:
    def __init__(self, prompt=range(30), row=0, **fields):
        self.origin_input_ids, self.kv = array("q", prompt), SimpleNamespace(req_pool_idx=row)
        self.input_embeds = self.positional_embed_overrides = self.multimodal_inputs = None
        self.extra_key = self.cache_salt = self.lora_id = None
        self.retraction_count = 0
        vars(self).update(fields)


@pytest.fixture
def runner():
    """It holds the layers 2 to 4. Position p of row r is in the slot 100 r + p."""
    values = {layer: torch.zeros(200, 2, 3) for layer in (2, 3, 4)}
    return SimpleNamespace(
        page_size=1,
        values=values,
        token_to_kv_pool=SimpleNamespace(start_layer=2, layer_num=3, get_value_buffer=values.get),
        req_to_token_pool=SimpleNamespace(req_to_token=torch.arange(200).view(2, 100)),
    )


def during_a_step(runner, requests, lengths=None, rows=None):
    lengths = lengths or [len(request.origin_input_ids) for request in requests]
    rows = range(len(lengths)) if rows is None else rows
    return members._with_requests(
        lambda *_: members.members_of(runner, lengths, rows), None, SimpleNamespace(reqs=requests)
    )


def tokens_of(member):
    return np.frombuffer(member.tokens, TOKEN).tolist()


@pytest.mark.parametrize(
    ("page", "length", "shared"), [(1, 30, 29), (8, 30, 24), (8, 24, 16), (8, 25, 24)]
)
def test_a_member_has_its_prompt_s_whole_pages_without_the_last_token(runner, page, length, shared):
    runner.page_size = page
    (member,) = during_a_step(runner, [Request(range(length))])
    assert tokens_of(member) == list(range(shared))


@pytest.mark.parametrize("field", ["extra_key", "cache_salt", "lora_id"])
def test_what_parts_the_cache_parts_the_namespaces(runner, field):
    plain, twin, other = during_a_step(runner, [Request(), Request(), Request(**{field: "x"})])
    assert plain.namespace == twin.namespace
    assert plain.namespace != other.namespace


@pytest.mark.parametrize(
    "field", ["input_embeds", "positional_embed_overrides", "multimodal_inputs"]
)
def test_a_request_whose_kv_does_not_follow_from_its_tokens_shares_nothing(runner, field):
    assert during_a_step(runner, [Request(**{field: [1]})])[0].tokens == b""


def test_a_request_shares_nothing_until_its_whole_prompt_is_computed(runner):
    early, ready = during_a_step(runner, [Request(), Request()], lengths=[29, 30])
    assert (len(tokens_of(early)), len(tokens_of(ready))) == (0, 29)


def test_only_the_given_rows_are_members(runner):
    requests = [Request([7] * 5), Request([8] * 5), Request([9] * 5)]
    assert [tokens_of(m) for m in during_a_step(runner, requests, rows=[2])] == [[9] * 4]
    assert [tokens_of(m) for m in during_a_step(runner, requests, rows=[0])] == [[7] * 4]


def test_a_batch_that_the_scheduler_did_not_make_shares_nothing(runner):
    during_a_step(runner, [Request()])
    assert [member.tokens for member in members.members_of(runner, [30], [0])] == [b""]
    dummies = during_a_step(runner, [Request()], lengths=[30, 30])
    assert [member.tokens for member in dummies] == [b"", b""]
    assert members._with_requests(lambda *_: members.is_scheduled(0), None, None)


def test_a_member_stays_the_same_object_from_batch_to_batch(runner):
    requests = [Request(), Request()]
    first = during_a_step(runner, requests)
    assert during_a_step(runner, requests) is first
    assert during_a_step(runner, requests[1:])[0] is first[1]


def test_after_a_retraction_a_request_s_grafts_are_read_again(runner):
    request = Request(cpt_graft=GRAFT)
    (before,) = during_a_step(runner, [request])
    runner.values[4][10] = 1
    assert during_a_step(runner, [request])[0].grafts == before.grafts
    request.retraction_count += 1
    assert during_a_step(runner, [request])[0].grafts != before.grafts


def grafts_are_equal(runner, **second):
    requests = [Request(cpt_graft=GRAFT), Request(**{"row": 1, "cpt_graft": GRAFT} | second)]
    ((ours,), (theirs,)) = (member.grafts for member in during_a_step(runner, requests))
    assert (ours.start, ours.end) == (10, 20)
    return ours == theirs


@pytest.mark.parametrize("position", range(8, 24))
def test_four_values_of_the_last_layer_tell_a_graft_from_a_prefill(runner, position):
    for layer in (2, 3):
        runner.values[layer][100:] = 1
    runner.values[4][100 + position, 0] = 1
    assert grafts_are_equal(runner) == (position not in (10, 13, 16, 19))


@pytest.mark.parametrize(("changed", "is_equal"), [(3, False), (4, True), (9, True), (15, False)])
def test_grafts_are_equal_whatever_the_history_between_head_and_notes(runner, changed, is_equal):
    prompt = [99 if position == changed else position for position in range(30)]
    assert grafts_are_equal(runner, prompt=prompt) == is_equal
    assert not grafts_are_equal(runner, extra_key="another scope")


@pytest.mark.parametrize(("length", "grafts"), [(1, 0), (24, 0), (25, 2)])
def test_a_request_that_was_cut_short_has_no_grafts(runner, length, grafts):
    key = GRAFT.model_copy(update={"spans": ((10, 20), (21, 25))})
    (member,) = during_a_step(runner, [Request(range(length), cpt_graft=key)])
    assert len(member.grafts) == grafts


def test_a_key_without_spans_has_no_grafts(runner):
    key = GRAFT.model_copy(update={"spans": ()})
    assert during_a_step(runner, [Request(cpt_graft=key)])[0].grafts == ()
