"""Our attention and grafts for Qwen3, and who may see a graft."""

import pytest

from cpt_sgl.runtime.graft_key import MALFORMED, PREFIX, GraftKey, Miss
from tests.support.real import fresh, tokens
from tests.support.reference import assert_ordinary, check_attention, check_grafts, graft_key

HEAD, OWN, NOTES = tokens(20, "head"), tokens(30, "own"), tokens(10, "notes")
PROMPT, SPANS = HEAD + OWN + NOTES + [7, 8], [(50, 60)]


def test_attention_agrees_with_transformers(qwen):
    check_attention(qwen)


def test_grafts_agree_with_transformers(qwen):
    check_grafts(qwen)


def test_grafted_kv_reaches_no_other_request(qwen):
    scope = fresh()
    qwen.generate([HEAD + OWN, HEAD + NOTES], graft_key(scope, 20), 0)
    assert qwen.generate(PROMPT, graft_key(scope, 20, SPANS))["meta_info"]["cached_tokens"] == 60
    for key in (None, scope, graft_key(fresh(), 20, SPANS)):
        assert_ordinary(qwen, PROMPT, qwen.generate(PROMPT, key))
    assert MALFORMED in str(qwen.generate(PROMPT, f"{PREFIX}#{scope}"))


@pytest.mark.parametrize("cached", [HEAD + OWN, HEAD + NOTES], ids=["no notes", "no history"])
def test_without_notes_or_history_a_graft_is_an_ordinary_prefill(qwen, cached):
    scope = fresh()
    qwen.generate(cached, graft_key(scope, 20), 0)
    answer = qwen.generate(PROMPT, graft_key(scope, 20, SPANS))
    assert answer["meta_info"]["cached_tokens"] <= 50
    assert_ordinary(qwen, PROMPT, answer)


@pytest.mark.parametrize(("cached", "lacks"), [(OWN, "notes"), (NOTES, "history")])
def test_a_strict_graft_is_refused_with_what_the_cache_lacks(qwen, cached, lacks):
    key = GraftKey(scope=fresh(), source=20, spans=tuple(SPANS), strict=True)
    qwen.generate(HEAD + cached, graft_key(key.scope, 20), 0)
    message = qwen.generate(PROMPT, key.encode())["meta_info"]["finish_reason"]["message"]
    assert Miss.found_in(message) == Miss(span=0, **{lacks: True})


@pytest.mark.parametrize(
    "metadata",
    [
        "",
        "[]",
        '{"scope": "s", "source": 20}',
        '{"scope": "s", "source": -1, "spans": []}',
        '{"scope": "s", "source": 20, "spans": [[50, 62]]}',
        '{"scope": "s", "source": 20, "spans": [[50, 40]]}',
        '{"scope": "s", "source": 20, "spans": [[10, 40]]}',
        '{"scope": "s", "source": 20, "spans": [[30, 50], [40, 60]]}',
        '{"scope": "s", "source": 20, "spans": [["a", 1e99]]}',
    ],
)
def test_malformed_metadata_fails_that_request_alone(qwen, metadata):
    assert MALFORMED in str(qwen.generate(PROMPT, PREFIX + metadata))
    assert_ordinary(qwen, PROMPT, qwen.generate(PROMPT, fresh()))
