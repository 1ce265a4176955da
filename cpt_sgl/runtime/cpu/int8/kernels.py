"""The compiled kernels, as functions of torch tensors."""

import ctypes
from ctypes import c_double, c_int64, c_void_p
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

from cpt_sgl.runtime.cpu.int8.build import built_library

# Rows of a matrix that are turned into float32 at a time. A multiple of the kernel's tile.
PACKED_AT_ONCE = 1024
POOL_TYPES = (torch.float32, torch.bfloat16)


@dataclass(frozen=True)
class Matrix:
    """A weight matrix [outputs, width] in int8."""

    packed: Tensor
    scales: Tensor
    outputs: int
    width: int


@dataclass(frozen=True)
class Contexts:
    """The KV slots that each token of a batch attends to.

    Token t sees `lengths[t]` slots. Those before `tail_starts[t]` are in row `rows[t]` of `table`.
    The others, a draft's ancestors and the draft itself, are in `tails[t]`.
    """

    table: Tensor
    rows: Tensor
    lengths: Tensor
    tail_starts: Tensor
    tails: Tensor


class _Attention(ctypes.Structure):
    """The arguments of `attend`, as attention.cpp declares them."""

    _POINTERS = ("queries", "outputs", "keys", "values")
    _CONTEXTS = ("table", "rows", "lengths", "tail_starts", "tails")
    _STRIDES = ("query_stride", "table_stride", "tail_stride")
    _SIZES = ("kv_heads", "group", "size", "value_bytes")
    _fields_ = (
        *((name, c_void_p) for name in (*_POINTERS, *_CONTEXTS)),
        *((name, c_int64) for name in ("tokens", *_STRIDES, *_SIZES)),
        ("scale", c_double),
    )


class Kernels:
    """Activations are float32 throughout."""

    def __init__(self, library: Path) -> None:
        self._library = ctypes.CDLL(str(library))
        array, size = c_void_p, c_int64
        for name, arguments in {
            "packed_bytes": [size, size],
            "pack": [array, size, size, array, array],
            "linear": [array, size, size, array, array, size, array],
            "normalise": [array, array, array, size, size, c_double, array, array],
            "gate": [array, size, size, array],
            "turn": [array, size, size, size, size, array, array],
            "attend": [ctypes.POINTER(_Attention)],
        }.items():
            getattr(self._library, name).argtypes = arguments
        self._library.packed_bytes.restype = c_int64

    def pack(self, weight: Tensor) -> Matrix:
        outputs, width = weight.shape
        packed = torch.zeros(self._library.packed_bytes(outputs, width), dtype=torch.uint8)
        scales = torch.empty(outputs, dtype=torch.float32)
        for first in range(0, outputs, PACKED_AT_ONCE):
            rows = weight[first : first + PACKED_AT_ONCE].float().contiguous()
            place = packed[self._library.packed_bytes(first, width) :]
            self._library.pack(
                rows.data_ptr(), len(rows), width, place.data_ptr(), scales[first:].data_ptr()
            )
        return Matrix(packed, scales, outputs, width)

    def linear(self, x: Tensor, matrix: Matrix) -> Tensor:
        x = _dense(x, matrix.width)
        y = x.new_empty((*x.shape[:-1], matrix.outputs))
        self._library.linear(
            x.data_ptr(),
            x.numel() // matrix.width,
            matrix.width,
            matrix.packed.data_ptr(),
            matrix.scales.data_ptr(),
            matrix.outputs,
            y.data_ptr(),
        )
        return y

    def normalise(
        self, x: Tensor, residual: Tensor | None, weight: Tensor, epsilon: float
    ) -> tuple[Tensor, Tensor]:
        """Returns the RMSNorm of x + residual, and that sum."""
        width = weight.numel()
        x = _dense(x, width)
        residual = None if residual is None else _dense(residual, width)
        normal, total = torch.empty_like(x), x if residual is None else torch.empty_like(x)
        self._library.normalise(
            x.data_ptr(),
            None if residual is None else residual.data_ptr(),
            weight.data_ptr(),
            x.numel() // width,
            width,
            epsilon,
            total.data_ptr(),
            normal.data_ptr(),
        )
        return normal, total

    def gate(self, x: Tensor) -> Tensor:
        width = x.shape[-1] // 2
        x = _dense(x, 2 * width)
        gated = x.new_empty((*x.shape[:-1], width))
        self._library.gate(x.data_ptr(), gated.numel() // width, width, gated.data_ptr())
        return gated

    def turn(self, x: Tensor, positions: Tensor, angles: Tensor) -> Tensor:
        """Applies RoPE to x [tokens, heads × size], in place where its layout allows."""
        x, size, positions = _with_dense_rows(x), angles.shape[1], positions.long().contiguous()
        tokens, width = x.shape
        self._library.turn(
            x.data_ptr(),
            tokens,
            x.stride(0),
            width // size,
            size,
            positions.data_ptr(),
            angles.data_ptr(),
        )
        return x

    def attend(
        self, queries: Tensor, keys: Tensor, values: Tensor, contexts: Contexts, scale: float
    ) -> Tensor:
        """Attends with queries [tokens, heads × size] to a pool [slots, KV heads, size]."""
        queries = _with_dense_rows(queries)
        (tokens, width), (_, kv_heads, size) = queries.shape, keys.shape
        outputs = queries.new_empty((tokens, width))
        arguments = _Attention(
            queries=queries.data_ptr(),
            outputs=outputs.data_ptr(),
            keys=keys.data_ptr(),
            values=values.data_ptr(),
            table=contexts.table.data_ptr(),
            rows=contexts.rows.data_ptr(),
            lengths=contexts.lengths.data_ptr(),
            tail_starts=contexts.tail_starts.data_ptr(),
            tails=contexts.tails.data_ptr(),
            tokens=tokens,
            query_stride=queries.stride(0),
            table_stride=contexts.table.stride(0),
            tail_stride=contexts.tails.stride(0),
            kv_heads=kv_heads,
            group=width // size // kv_heads,
            size=size,
            value_bytes=keys.element_size(),
            scale=scale,
        )
        self._library.attend(arguments)
        return outputs


@cache
def kernels() -> Kernels:
    return Kernels(built_library())


def _dense(x: Tensor, width: int) -> Tensor:
    # A kernel would read any other tensor as garbage, without an error.
    if x.dtype != torch.float32 or x.shape[-1] != width:
        raise TypeError(f"an int8 kernel needs float32 rows of {width}, not {x.dtype} {x.shape}")
    return x.contiguous()


def _with_dense_rows(x: Tensor) -> Tensor:
    is_usable = x.dtype == torch.float32 and x.stride(1) == 1
    return x if is_usable else _dense(x, x.shape[1])
