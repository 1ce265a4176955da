"""Compiles the kernels for this processor, once. Nothing here imports torch."""

import hashlib
import os
import shutil
import subprocess
import tempfile
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path

from cpt_sgl.errors import CptError
from cpt_sgl.text.files import cache_folder

SOURCES = Path(__file__).parent
# The compiler may not fuse a product and a sum by itself, since it would do so in some loops only.
OPTIONS = ("-O3", "-std=c++17", "-shared", "-fPIC", "-fopenmp", "-ffp-contract=off")
AVX2 = ("-mavx2", "-mfma")
# By the processor's flag in /proc/cpuinfo.
VNNI = {
    "avx512_vnni": (*AVX2, "-mavx512vnni", "-mavx512vl"),
    "avx_vnni": (*AVX2, "-mavxvnni"),
}
OTHERWISE = "set server.cpu_weights=float32"


def processor_flags() -> set[str]:
    with suppress(OSError):
        return set(Path("/proc/cpuinfo").read_text().split())
    return set()


def best_instructions(flags: Collection[str]) -> Sequence[str]:
    """Returns the compiler's options for a processor with these flags."""
    if "avx2" not in flags or "fma" not in flags:
        raise CptError(f"server.cpu_weights=int8 needs an x86 processor with AVX2: {OTHERWISE}")
    return next((options for flag, options in VNNI.items() if flag in flags), AVX2)


def built_library(instructions: Sequence[str] | None = None) -> Path:
    """Returns the library in the cache, after compiling it if need be. Raises CptError."""
    options = [*OPTIONS, *(instructions or best_instructions(processor_flags()))]
    sources = sorted(SOURCES.glob("*.cpp"))
    digest = hashlib.sha256(" ".join(options).encode())
    for file in (*sources, *sorted(SOURCES.glob("*.h"))):
        digest.update(file.read_bytes())
    library = cache_folder() / f"int8-{digest.hexdigest()[:16]}.so"
    if not library.exists():
        try:
            _compile([*options, *map(str, sources)], library)
        except OSError as error:
            raise CptError(
                f"cannot write the int8 kernels to {library.parent}: {error.strerror}. "
                "Set XDG_CACHE_HOME to another folder."
            ) from None
    return library


def _compile(arguments: Sequence[str], library: Path) -> None:
    name = os.environ.get("CXX") or "g++"
    if (compiler := shutil.which(name)) is None:
        raise CptError(
            f"server.cpu_weights=int8 compiles its kernels with {name}, which is not installed: "
            f"install it, or {OTHERWISE}"
        )
    library.parent.mkdir(parents=True, exist_ok=True)
    # Another process may compile at the same time, and none may load half a file.
    with tempfile.TemporaryDirectory(dir=library.parent) as scratch:
        draft = Path(scratch, library.name)
        done = subprocess.run([compiler, *arguments, "-o", draft], capture_output=True, text=True)
        if done.returncode:
            cause = next((line for line in done.stderr.splitlines() if "error" in line), "")
            raise CptError(
                f"{name} could not compile the int8 kernels: {cause}\n"
                f"Set CXX to g++ 11 or later, or {OTHERWISE}."
            )
        draft.replace(library)
