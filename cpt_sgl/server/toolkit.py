"""The CUDA toolkit with which a GPU server compiles kernels, found by compiling one."""

import ctypes
import hashlib
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, distribution
from pathlib import Path

from cpt_sgl.errors import CptError
from cpt_sgl.runtime.compiler import cxx_command
from cpt_sgl.text.files import cache_folder

INSTALL = {"ninja": "pip install ninja", "c++": "install g++"}
# libcu++ refuses a compiler and headers of different versions, and SGLang's kernels include it.
KERNEL = """
#include <cuda_bf16.h>
#include <cuda_runtime.h>
#include <cuda/std/type_traits>
#include <concepts>
template <std::integral T> __global__ void fill(__nv_bfloat16* out, T value) {
    out[threadIdx.x] = __float2bfloat16(value);
}
extern "C" int launch(__nv_bfloat16* out) {
    fill<<<1, 32>>>(out, 1);
    return cudaGetLastError();
}
"""
BUILD_SECONDS = 300
# The architecture to compile for if the GPU's is unknown. Every supported toolkit has it.
COMMON_CAPABILITY = "8.0"


def search_path() -> str:
    """Returns the server's PATH.

    Our environment's own tools come first, even if it is not activated.
    """
    return os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])


def working_toolkit(capability: str | None) -> Path:
    """Returns the server's CUDA_HOME: the user's, or else the first that builds.

    Raises CptError.
    """
    names = {"ninja": "ninja", "c++": cxx_command("c++")[0]}
    missing = [tool for tool, name in names.items() if not shutil.which(name, path=search_path())]
    if missing:
        lacking = " and ".join(f"{names[tool]} ({INSTALL[tool]})" for tool in missing)
        raise CptError(f"a GPU server compiles kernels, and lacks {lacking}")
    _check_python_headers()
    named = os.environ.get("CUDA_HOME") or os.environ.get("CUDA_PATH")
    faults = []
    for home in [Path(named)] if named else dict.fromkeys(_candidates()):
        if not (fault := build_fault(home, capability)):
            return home
        faults.append(f"{home}: {fault}")
    advice = (
        "Unset CUDA_HOME and CUDA_PATH to use the toolkit that pip installed, or name another"
        if named
        else "Run pip install 'cuda-toolkit[nvcc,cccl]' at the version that torch has installed, "
        "or set CUDA_HOME to a toolkit of torch's CUDA version"
    )
    raise CptError(f"a GPU server compiles kernels, and cannot ({'; '.join(faults)}). {advice}.")


def _check_python_headers() -> None:
    """Compiles as Triton does at a server's start, with the C compiler and `Python.h`."""
    compiler = os.environ.get("CC") or shutil.which("gcc", path=search_path()) or "clang"
    headers = sysconfig.get_path("include", "posix_prefix")
    with tempfile.TemporaryDirectory(prefix="cpt-kernel-") as scratch:
        Path(scratch, "module.c").write_text("#include <Python.h>\n")
        cause = _failure([compiler, "-c", "module.c", f"-I{headers}", "-o", "module.o"], scratch)
    if cause:
        package = f"python{sysconfig.get_python_version()}-dev"
        raise CptError(
            f"a GPU server compiles Triton's launcher, and cannot ({cause}). Install gcc and "
            f"Python's headers; on Debian and Ubuntu they are in {package}."
        )


def build_fault(home: Path, capability: str | None) -> str | None:
    """Compiles and links with the flags of SGLang and flashinfer, which needs no GPU."""
    target = (capability or COMMON_CAPABILITY).replace(".", "")
    compiling = [f"{home}/bin/nvcc", "-std=c++20", "-Xcompiler", "-fPIC", "-c", "kernel.cu"]
    compiling += [f"-gencode=arch=compute_{target},code=sm_{target}", "-o", "kernel.o"]
    linking = [
        *cxx_command("c++"),
        "kernel.o",
        "-shared",
        f"-L{home}/lib64",
        "-lcudart",
        "-o",
        "kernel.so",
    ]
    # A missing driver is another check's finding.
    linking += [f"-L{home}/lib64/stubs", "-lcuda"] if _driver_library() else []
    with tempfile.TemporaryDirectory(prefix="cpt-kernel-") as scratch:
        Path(scratch, "kernel.cu").write_text(KERNEL)
        for step, command in (("compiling", compiling), ("linking", linking)):
            if cause := _failure(command, scratch):
                return f"{step} failed: {cause}"
    return None


def pip_toolkit() -> Path | None:
    """Links that give pip's packages the layout of a toolkit, which SGLang takes for granted.

    They stay in one place, since the path is part of the key under which kernels are cached.
    """
    try:
        files = distribution("nvidia-cuda-nvcc").files or []
    except PackageNotFoundError:
        return None
    nvcc = next((Path(str(file.locate())) for file in files if file.name == "nvcc"), None)
    if nvcc is None:
        return None
    root = nvcc.resolve().parents[1]
    links = {name: root / name for name in ("bin", "include", "lib", "nvvm")}
    for library in sorted(root.glob("lib/lib*.so.*")):
        links[f"lib64/{library.name.partition('.so.')[0]}.so"] = library
    if driver := _driver_library():
        links["lib64/stubs/libcuda.so"] = driver
    cache = cache_folder()
    home = cache / f"cuda-{hashlib.sha256(repr(links).encode()).hexdigest()[:12]}"
    try:
        for name, source in links.items():
            (home / name).parent.mkdir(parents=True, exist_ok=True)
            with suppress(FileExistsError):
                (home / name).symlink_to(source)
    except OSError as error:
        raise CptError(f"cannot write to {cache} ({error.strerror}): set XDG_CACHE_HOME") from None
    return home


def _candidates() -> Iterator[Path]:
    """Yields the toolkits to try. pip's comes early, since it has torch's CUDA version."""
    if home := pip_toolkit():
        yield home
    if nvcc := shutil.which("nvcc", path=search_path()):
        yield Path(nvcc).parents[1]
    yield Path("/usr/local/cuda")


def _failure(command: list[str], folder: str) -> str | None:
    try:
        done = subprocess.run(
            command,
            cwd=folder,
            env=os.environ | {"PATH": search_path()},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
            timeout=BUILD_SECONDS,
        )
    except OSError as error:
        return f"{Path(command[0]).name}: {error.strerror}"
    except subprocess.TimeoutExpired:
        return f"no end after {BUILD_SECONDS} s"
    if done.returncode == 0:
        return None if Path(folder, command[command.index("-o") + 1]).exists() else "no output"
    first = re.search(r"(?:error|fatal|cannot find)\b.*", done.stdout)
    return first[0] if first else done.stdout.strip()[-200:] or f"exit code {done.returncode}"


def _driver_library() -> Path | None:
    """Returns the path of the driver's library, if the loader finds it.

    Loading takes no GPU memory.
    """
    with suppress(OSError):
        ctypes.CDLL("libcuda.so.1")
        if found := re.search(r"/.*/libcuda\.so[.\d]*$", Path("/proc/self/maps").read_text(), re.M):
            return Path(found[0])
    return None
