"""Compiles what a `Decoder` launches for the GPUs in `sys.argv`, and prints their needs."""

import json
import re
import subprocess
import sys
import tempfile
from functools import partialmethod
from itertools import product
from unittest.mock import patch

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import JITFunction, create_function_from_signature

from cpt_sgl.runtime.gpu.decoder import Decoder, Shape
from cpt_sgl.runtime.gpu.shapes import HEAD_SIZES


def compile_instead(kernel, target, compiled, *arguments, grid, warmup, **options):
    """With Triton's own specialisation of the arguments, as in a launch."""
    backend = make_backend(target)
    bind = create_function_from_signature(kernel.signature, kernel.params, backend)
    bound, specialised, rest = bind(*arguments, **options)
    if (key := (kernel.__name__, repr(specialised))) not in compiled:
        parsed, *source = kernel._pack_args(backend, options, bound, specialised, rest)
        compiled[key] = triton.compile(ASTSource(kernel, *source), target, parsed.__dict__), options


def usage(kernel, options):
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(kernel.asm["cubin"])
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name]
        text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    found = {name: int(size) for name, size in re.findall(r"(REG|STACK|LOCAL):(\d+)", text)}
    sizes = {"registers": found["REG"], "spilled": found["STACK"] + found["LOCAL"]}
    return {"name": kernel.name, "shared": kernel.metadata.shared, **sizes, **options}


def variants_for(architecture):
    target, compiled = GPUTarget("cuda", architecture, 32), {}
    # Other numbers of heads and rows must bring no further variant.
    shapes = [(1, 1, 1), (40, 8, 3), (32, 16, 16)]
    with patch.object(JITFunction, "run", partialmethod(compile_instead, target, compiled)):
        for dtype, size, (heads, kv_heads, rows) in product(
            (torch.float16, torch.bfloat16), HEAD_SIZES, shapes
        ):
            pool = torch.zeros(4, kv_heads, size, dtype=dtype)
            table = torch.zeros(4, 15 + rows).int()
            shape = Shape(heads, kv_heads, size, 3, architecture)
            decoder = Decoder(shape, rows, torch.device("cpu"))
            decoder.attend(torch.zeros(rows, heads, size, dtype=dtype), pool, pool, table, 0.1)
    return [usage(*each) for each in compiled.values()]


print(json.dumps([variants_for(int(architecture)) for architecture in sys.argv[1:]]))
