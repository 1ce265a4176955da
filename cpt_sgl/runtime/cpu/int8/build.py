"""Compiles the kernels for this processor, once. Nothing here imports torch."""

import hashlib
import shutil
import subprocess
import tempfile
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path

from cpt_sgl.errors import CptError
from cpt_sgl.runtime.compiler import cxx_command
from cpt_sgl.text.files import cache_folder

SOURCES = Path(__file__).parent
# The compiler may not fuse a product and a sum by itself, since it would do so in some loops only.
OPTIONS = ("-O3", "-std=c++17", "-shared", "-fPIC", "-fopenmp", "-ffp-contract=off")
AVX2 = ("-mavx2", "-mfma")
# By the processor's flag in /proc/cpuinfo.
VNNI = {
    "avx512_vnni": (*AVX2, "-mavx512vnni", "-mavx512vl", "-mavx512dq"),
    "avx_vnni": (*AVX2, "-mavxvnni"),
}
OTHERWISE = "set server.cpu_weights=float32"


def processor_flags() -> set[str]:
    with suppress(OSError):
        return set(Path("/proc/cpuinfo").read_text().split())
    return set()


def usable_instructions(flags: Collection[str]) -> list[Sequence[str]]:
    """Returns the compiler's options that suit a processor with these flags, the fastest first."""
    if "avx2" not in flags or "fma" not in flags:
        raise CptError(f"server.cpu_weights=int8 needs an x86 processor with AVX2: {OTHERWISE}")
    return [*(options for flag, options in VNNI.items() if flag in flags), AVX2]


def built_library(instructions: Sequence[str] | None = None) -> Path:
    """Returns the library in the cache, after compiling it if need be. Raises CptError."""
    choices = [instructions] if instructions else usable_instructions(processor_flags())
    key = hashlib.sha256(repr((OPTIONS, choices)).encode())
    for file in sorted([*SOURCES.glob("*.cpp"), *SOURCES.glob("*.h")]):
        key.update(file.read_bytes())
    folder = cache_folder() / f"int8-{key.hexdigest()[:16]}"
    try:
        # A library is named by its content, since loading a damaged one can crash the server.
        for library in folder.glob("*.so"):
            if library.name == _name_of(library):
                return library
        return _compile(choices, folder)
    except OSError as error:
        raise CptError(
            f"cannot keep the int8 kernels in {folder.parent}: {error.strerror}. "
            "Set XDG_CACHE_HOME to another folder."
        ) from None


def _name_of(library: Path) -> str:
    return f"{hashlib.sha256(library.read_bytes()).hexdigest()[:16]}.so"


def _compile(choices: Sequence[Sequence[str]], folder: Path) -> Path:
    """Takes the first choice that the compiler knows. All give the same bits."""
    compiler = cxx_command("g++")
    if shutil.which(compiler[0]) is None:
        raise CptError(
            f"server.cpu_weights=int8 compiles its kernels with {compiler[0]}, which is not "
            f"installed: install it, or {OTHERWISE}"
        )
    folder.mkdir(parents=True, exist_ok=True)
    sources = sorted(SOURCES.glob("*.cpp"))
    # Another process may compile at the same time, and none may load half a file.
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        built = Path(scratch, "int8.so")
        for instructions in choices:
            command: list[str | Path] = [*compiler, *OPTIONS, *instructions, *sources, "-o", built]
            done = subprocess.run(command, capture_output=True, text=True)
            if done.returncode == 0:
                return built.replace(folder / _name_of(built))
    cause = next((line for line in done.stderr.splitlines() if "error" in line), "")
    raise CptError(
        f"{' '.join(compiler)} could not compile the int8 kernels: {cause}\n"
        f"Set CXX to a g++ with C++17 and OpenMP, or {OTHERWISE}."
    )
