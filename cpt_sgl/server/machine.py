"""This machine's GPUs and build tools, and whether a GPU server can start on it."""

import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from cpt_sgl.errors import CptError

# The oldest driver that runs each major version of CUDA.
DRIVERS = {12: 525, 13: 580}
INSTALL = {
    "nvcc": "install the CUDA toolkit of torch's version, or set CUDA_HOME to it",
    "ninja": "pip install ninja",
    "c++": "install g++",
}


@dataclass(frozen=True)
class Gpu:
    name: str
    driver: str
    # 9 is Hopper; 10 and 12 are Blackwell.
    generation: int | None


def visible_gpus() -> list[Gpu]:
    """In the order of CUDA_VISIBLE_DEVICES. Asking torch would take GPU memory from the server."""
    fields = "index,uuid,driver_version,compute_cap,name"
    command = ["nvidia-smi", f"--query-gpu={fields}", "--format=csv,noheader"]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=30, check=True)
        rows = [line.split(", ", 4) for line in done.stdout.splitlines() if line.count(", ") >= 4]
    except (OSError, subprocess.SubprocessError):
        # A driver that is broken, or too old for this query, still has its device files.
        files = sorted(Path("/dev").glob("nvidia[0-9]*"))
        rows = [[str(i), "", "unknown", "", "NVIDIA GPU"] for i in range(len(files))]
    if (wanted := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        rows = [row for name in wanted.split(",") for row in rows if _is_named(row, name.strip())]
    return [
        Gpu(name, driver, int(float(version)) if version[:1].isdigit() else None)
        for _, _, driver, version, name in rows
    ]


def _is_named(row: list[str], name: str) -> bool:
    return name == row[0] or (name.startswith("GPU-") and row[1].startswith(name))


def detect_device() -> str:
    """A GPU that torch cannot use still counts, so that `driver_fault` can say why."""
    return "cuda" if visible_gpus() or _torch_cuda()[0] else "cpu"


def driver_fault() -> str | None:
    is_usable, cuda = _torch_cuda()
    if is_usable:
        return None
    otherwise = "Set server.device=cpu to run without it."
    if not (gpus := visible_gpus()):
        return "no NVIDIA GPU is visible: check nvidia-smi and CUDA_VISIBLE_DEVICES"
    if cuda is None:
        return f"this torch is built without CUDA, so it cannot use the {gpus[0].name}. {otherwise}"
    oldest = DRIVERS.get(int(cuda.partition(".")[0]))
    needed = f"driver {oldest} or later" if oldest else "a driver that supports it"
    return (
        f"torch cannot use the {gpus[0].name}: it is built for CUDA {cuda}, which needs {needed}, "
        f"and this machine has driver {gpus[0].driver}. {otherwise}"
    )


def search_path() -> str:
    """The server's PATH. Our environment's own tools come first, even if it is not activated."""
    return os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])


def build_tools() -> dict[str, str | None]:
    """Where each is, as SGLang and flashinfer will look for it."""
    found = {name: shutil.which(name, path=search_path()) for name in INSTALL}
    home = os.environ.get("CUDA_HOME") or os.environ.get("CUDA_PATH")
    if home or not found["nvcc"]:
        found["nvcc"] = shutil.which("nvcc", path=f"{home or '/usr/local/cuda'}/bin")
    return found


def tools_fault() -> str | None:
    missing = [f"{name} ({INSTALL[name]})" for name, path in build_tools().items() if not path]
    return f"a GPU server compiles kernels, and lacks {' and '.join(missing)}" if missing else None


def check_gpu_machine() -> None:
    """Raises CptError, where the server would fail minutes later or at its first request."""
    if fault := driver_fault() or tools_fault():
        raise CptError(fault)


def _torch_cuda() -> tuple[bool, str | None]:
    import torch

    return torch.cuda.is_available(), torch.version.cuda
