"""The compiled kernels, beside torch."""

import ctypes
from itertools import product
from pathlib import Path

import pytest
import torch
from scipy.linalg import hadamard
from torch.nn.functional import rms_norm, scaled_dot_product_attention, silu

from cpt_sgl.errors import CptError
from cpt_sgl.runtime.cpu.int8 import build, contexts
from cpt_sgl.runtime.cpu.int8.build import (
    AVX2,
    VNNI,
    built_library,
    processor_flags,
    usable_instructions,
)
from cpt_sgl.runtime.cpu.int8.kernels import Kernels

pytestmark = pytest.mark.xdist_group("int8 kernels")

EMULATED = (*AVX2, "-O1", "-include", str(Path(__file__).parents[1] / "support/emulated_vnni.h"))


@pytest.fixture(scope="module")
def avx2():
    return Kernels(built_library(AVX2))


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def errors(actual, expected):
    return (actual - expected).norm(dim=-1) / expected.norm(dim=-1)


def rotated_to(values):
    """The input that the kernel's rotation turns into these 128 values."""
    state, signs = 1, []
    for _ in range(128):
        state = (state * 1664525 + 1013904223) % 2**32
        signs.append(-1.0 if state >> 31 else 1.0)
    return values @ torch.tensor(hadamard(128), dtype=torch.float32) * torch.tensor(signs)


def awkward_rows():
    """Products of these rows with each other make the largest sums that the limits allow."""
    pairs, half = torch.zeros(128), (torch.arange(128) % 4 < 2).float()
    pairs[:2] = 1
    rows = rotated_to(torch.stack([torch.ones(128), pairs, half, torch.randn(128)]))
    return torch.cat([rows, -rows])


@pytest.mark.parametrize(("outputs", "width"), [(50, 64), (1100, 200), (64, 2048)])
def test_a_product_is_close_whatever_the_shape_or_an_outlier(avx2, outputs, width):
    weight, x = torch.randn(outputs, width), torch.randn(70, width)
    x[3, 5], x[4] = 3000, x[4] * 1e-6
    assert errors(avx2.linear(x, avx2.pack(weight)), x @ weight.T).max() < 0.03


def test_no_sum_overflows(avx2):
    rows = awkward_rows()
    scale = rows.norm(dim=1)[:, None] * rows.norm(dim=1)
    assert ((avx2.linear(rows, avx2.pack(rows)) - rows @ rows.T) / scale).abs().max() < 0.03


def test_a_row_s_product_does_not_depend_on_the_others(avx2):
    matrix, x = avx2.pack(torch.randn(40, 300)), torch.randn(135, 300)
    x[0], x[1] = 0, 1e6
    alone = torch.cat([avx2.linear(row[None], matrix) for row in x])
    assert all(torch.equal(avx2.linear(x[:n], matrix), alone[:n]) for n in (2, 3, 4, 7, 135))
    assert not alone[0].any()


@pytest.mark.slow
@pytest.mark.parametrize("flag", ["emulated", *VNNI])
def test_vnni_gives_the_bits_of_avx2(avx2, flag):
    library = built_library(VNNI.get(flag, EMULATED))
    if flag in VNNI.keys() - processor_flags():
        pytest.skip(f"it compiles, but this processor lacks {flag}")
    vnni = Kernels(library)
    batches = [(torch.randn(50, 300), torch.randn(rows, 300)) for rows in range(9, 17)]
    for weight, x in (*batches, (awkward_rows(),) * 2):
        assert torch.equal(vnni.linear(x, vnni.pack(weight)), avx2.linear(x, avx2.pack(weight)))
    table = torch.randperm(100).int()[None]
    seen = contexts.of_sequences(table, *map(torch.tensor, ([0], [100], [40])))
    for dtype, size, group in product([torch.float32, torch.bfloat16], [16, 48, 128], [1, 2, 7]):
        arguments = torch.randn(40, 2 * group * size), *torch.randn(2, 100, 2, size).to(dtype)
        assert torch.equal(vnni.attend(*arguments, seen, 0.3), avx2.attend(*arguments, seen, 0.3))


def test_the_layers_between_the_products(avx2):
    x, residual, weight = torch.randn(5, 48) * 9, torch.randn(5, 48), torch.randn(48)
    normal, total = avx2.normalise(x, residual, weight, 0.5)
    torch.testing.assert_close(normal, rms_norm(x + residual, [48], weight, 0.5))
    assert torch.equal(total, x + residual)
    torch.testing.assert_close(avx2.gate(x), silu(x[:, :24]) * x[:, 24:])

    angles, positions = torch.randn(9, 8), torch.tensor([8, 0, 3, 3, 1])
    halves = x[:, :32].reshape(5, 2, 2, 8)
    turned = torch.complex(halves[:, :, 0], halves[:, :, 1]) * torch.exp(
        1j * angles[positions, None]
    )
    table = torch.cat([angles.cos(), angles.sin()], 1)
    expected = torch.stack([turned.real, turned.imag], 2).flatten(1)
    torch.testing.assert_close(avx2.turn(x[:, :32], positions, table), expected)


def plain_attention(query, keys, values, slots):
    held = (pool[slots].float().transpose(0, 1) for pool in (keys, values))
    heads = query.view(-1, 1, keys.shape[2])
    return scaled_dot_product_attention(heads, *held, scale=0.3, enable_gqa=True).flatten()


@pytest.mark.parametrize("group", [1, 3, 4, 7])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_attention_of_prefills_and_decodes_in_one_batch(avx2, dtype, group):
    keys, values = torch.randn(2, 700, 2, 32).to(dtype)
    table = torch.randperm(600).int().view(3, 200)
    table[1, :45] = table[0, :45]
    rows, lengths, new = [2, 0, 1], [150, 97, 64], [90, 1, 3]
    seen = contexts.of_sequences(table, *map(torch.tensor, (rows, lengths, new)))
    queries = torch.randn(sum(new), 2 * group * 32)
    slots = [
        table[row, : length - back]
        for row, length, count in zip(rows, lengths, new, strict=True)
        for back in reversed(range(count))
    ]
    expected = [plain_attention(q, keys, values, s) for q, s in zip(queries, slots, strict=True)]
    torch.testing.assert_close(avx2.attend(queries, keys, values, seen, 0.3), torch.stack(expected))


def test_a_draft_sees_its_ancestors_and_no_sibling(avx2):
    keys, values = torch.randn(2, 200, 2, 16)
    table, lengths = torch.randperm(200).int().view(2, 100), [31, 70]
    paths = [[[0], [0, 1], [0, 2], [0, 2, 3]], [[0], [0, 1], [0, 1, 2], [0, 3]]]
    trees = torch.tensor([[[n in path for n in range(4)] for path in tree] for tree in paths])
    seen = contexts.of_drafts(table, torch.arange(2), torch.tensor(lengths), trees)
    queries = torch.randn(8, 64)
    slots = [
        table[row, [*range(length), *(length + node for node in path)]]
        for row, length in enumerate(lengths)
        for path in paths[row]
    ]
    expected = [plain_attention(q, keys, values, s) for q, s in zip(queries, slots, strict=True)]
    torch.testing.assert_close(avx2.attend(queries, keys, values, seen, 0.3), torch.stack(expected))


def test_a_missing_compiler_or_instruction_is_named(monkeypatch, tmp_path):
    with pytest.raises(CptError, match="needs an x86 processor with AVX2"):
        usable_instructions({"neon"})
    assert "-mavxvnni" in usable_instructions({"avx2", "fma", "avx_vnni"})[0]
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for compiler, cause in (("no-such-c++", "which is not installed"), ("false", "could not")):
        monkeypatch.setenv("CXX", compiler)
        with pytest.raises(CptError, match=cause):
            built_library()
    assert not list(tmp_path.rglob("*.so"))


@pytest.fixture
def one_function(monkeypatch, tmp_path):
    """Sources that compile at once, and say whether they got VNNI."""
    (tmp_path / "one.cpp").write_text(
        'extern "C" int vnni() {\n#ifdef __AVXVNNI__\nreturn 1;\n#endif\nreturn 0; }'
    )
    monkeypatch.setattr(build, "SOURCES", tmp_path)
    monkeypatch.setattr(build, "processor_flags", lambda: {"avx2", "fma", "avx_vnni"})
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))


@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_damaged_library_is_built_again(one_function, kept):
    library = built_library()
    library.write_bytes(library.read_bytes()[: int(kept * library.stat().st_size)])
    assert ctypes.CDLL(built_library()).vnni() == 1


def test_a_compiler_of_two_words_that_lacks_vnni_builds_for_avx2(
    one_function, monkeypatch, tmp_path
):
    (old := tmp_path / "old.sh").write_text('case "$*" in *-mavxvnni*) exit 1;; esac; g++ "$@"')
    monkeypatch.setenv("CXX", f"sh {old}")
    library = built_library()
    assert ctypes.CDLL(library).vnni() == 0
    old.unlink()
    assert built_library() == library
