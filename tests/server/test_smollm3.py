"""Our SmolLM3 class on the real server: in float32, and with int8 weights."""

import pytest
import torch

from cpt_sgl.folder.reader import RunReader
from experiments.support.tiny import save_model
from tests.support.real import A_WHOLE_NOTE, CHUNKED, fresh, logprobs, running, tokens
from tests.support.reference import check_attention, check_grafts, model_in

pytestmark = [pytest.mark.xdist_group("smollm3"), pytest.mark.usefixtures("short_notes")]

INT8 = "server.cpu_weights=int8"


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    shape = {"num_hidden_layers": 4, "no_rope_layers": [1, 0, 1, 0], "pad_token_id": None}
    # With larger random weights, four layers would blow any rounding up, as no trained model does.
    shape["initializer_range"] = 0.1
    return save_model(tmp_path_factory.mktemp("smollm3"), "smollm3", **shape)


@pytest.fixture(scope="module")
def plain(model):
    with running(model, "server.splice=true", CHUNKED) as server:
        yield server


@pytest.fixture(scope="module")
def int8(model):
    with running(model, INT8, "server.drafts=4", CHUNKED) as server:
        yield server


def test_its_logits_and_grafts_are_those_of_transformers(plain):
    assert "type=SmolLM3ForCausalLM" in "".join(plain.log)
    check_attention(plain)
    check_grafts(plain)


def test_int8_is_close_to_float32_but_is_not_float32(int8):
    prompt = tokens(700, "long")
    answer = int8.generate(prompt, fresh(), 40)
    sequence = torch.tensor([prompt + answer["output_ids"][:-1]])
    exact = model_in(int8.model)(sequence).logits[0, len(prompt) - 1 :].log_softmax(-1)
    divergence = (exact.exp() * (exact - logprobs(answer))).sum(-1).mean()
    assert 1e-6 < divergence < 0.002


def test_int8_gives_the_same_bits_alone_in_a_batch_and_from_the_cache(int8):
    shared = tokens(300, "shared")
    prompts = [shared + tokens(n, n) for n in (1, 17, 290)] + [tokens(3, "short")]
    alone = [logprobs(int8.generate(prompt, fresh(), 20)) for prompt in prompts]
    scope = fresh()
    int8.generate(shared, scope)
    together = int8.generate(prompts, scope, 20)
    assert together[0]["meta_info"]["cached_tokens"] == 300
    assert all(map(torch.equal, alone, map(logprobs, together)))


def test_an_accepted_draft_has_the_bits_that_a_prefill_gives(int8):
    prompt = tokens(50, "drafted")
    int8.generate(prompt, fresh(), 30)
    # The second time, the drafts come from the first answer.
    drafted = int8.generate(prompt, fresh(), 30)
    assert drafted["meta_info"]["spec_num_correct_drafts"] > 10
    prefilled = int8.generate([prompt + drafted["output_ids"][:n] for n in range(30)], fresh())
    torch.testing.assert_close(
        logprobs(drafted), torch.cat([logprobs(each) for each in prefilled]), atol=2e-6, rtol=0
    )


def test_a_run_records_the_server_s_weights_and_cannot_mix_them(cpt, plain, int8, tmp_path):
    def run(server, name, *keys):
        sizes = ["dataset.limit=1", "max_tokens=64", A_WHOLE_NOTE, f"output_dir={tmp_path / name}"]
        return cpt("run", *server.overrides, *sizes, *keys)

    assert run(int8, "int8", INT8).code == run(plain, "float32").code == 0
    for name, quantization in (("int8", "cpt_int8"), ("float32", "None")):
        assert RunReader(tmp_path / name).summary().origin.precision["quantization"] == quantization
    assert "server.cpu_weights was int8, now float32" in run(int8, "int8", "repeats=2").err
    assert "quantization was cpt_int8, now None" in run(plain, "int8", INT8, "repeats=2").err
    assert "and this one has int8" in run(int8, "unasked").err
