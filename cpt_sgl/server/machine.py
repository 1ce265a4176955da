"""This machine's GPUs, and whether a GPU server can start on it."""

import os
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import psutil

from cpt_sgl.errors import CptError
from cpt_sgl.server.toolkit import working_toolkit
from cpt_sgl.settings import ServerSettings, Settings

# The oldest driver that runs each major version of CUDA.
DRIVERS = {12: 525, 13: 580}


@dataclass(frozen=True)
class Gpu:
    name: str
    driver: str
    # Such as "9.0".
    capability: str | None
    memory_gb: float | None


@dataclass(frozen=True)
class Machine:
    """Where a server is to run: here, or on an estimate's `hardware`. None is unknown."""

    device: Literal["cpu", "cuda"]
    # Of one GPU.
    memory_gib: float | None = None
    capability: float | None = None
    main_memory_gib: float | None = None

    @staticmethod
    def of_gpu(gpu: Gpu) -> "Machine":
        capability = float(gpu.capability) if gpu.capability else None
        return Machine("cuda", gpu.memory_gb, capability, _main_memory_gib())

    @staticmethod
    def here(server: ServerSettings) -> "Machine":
        gpus = [] if server.device == "cpu" else visible_gpus()
        if gpus:
            return Machine.of_gpu(gpus[0])
        # A GPU that only torch can see still counts, so that `driver_fault` can speak of it.
        has_a_gpu = server.device == "cuda" or (server.device == "auto" and _torch_cuda()[0])
        return Machine("cuda" if has_a_gpu else "cpu", main_memory_gib=_main_memory_gib())

    @staticmethod
    def assumed(settings: Settings) -> "Machine":
        if (given := settings.hardware) is None:
            return Machine("cpu" if settings.server.device == "cpu" else "cuda")
        return Machine(given.device, given.memory_gb, given.capability, given.main_memory_gb)

    def may_be(self, *generations: int) -> bool:
        """Tells whether the GPU is of one of these generations, or unknown. 9 is Hopper; 10 and 12
        Blackwell."""
        return self.capability is None or int(self.capability) in generations


def _main_memory_gib() -> float:
    return psutil.virtual_memory().total / 2**30


def visible_gpus() -> list[Gpu]:
    """Lists them in the order of CUDA_VISIBLE_DEVICES.

    Asking torch would take memory from the server.
    """
    fields = "index,uuid,driver_version,compute_cap,memory.total,name"
    command = ["nvidia-smi", f"--query-gpu={fields}", "--format=csv,noheader,nounits"]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=30, check=True)
        rows = [line.split(", ", 5) for line in done.stdout.splitlines() if line.count(", ") >= 5]
    except (OSError, subprocess.SubprocessError):
        # A driver that is broken, or too old for this query, still has its device files.
        files = sorted(Path("/dev").glob("nvidia[0-9]*"))
        rows = [[str(i), "", "unknown", "", "", "NVIDIA GPU"] for i in range(len(files))]
    if (wanted := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        rows = [row for name in wanted.split(",") for row in rows if _is_named(row, name.strip())]
    # nvidia-smi prints "[N/A]" for a value that the GPU does not report.
    return [
        Gpu(
            name,
            driver,
            version if version[:1].isdigit() else None,
            int(mebibytes) / 1024 if mebibytes.isdigit() else None,
        )
        for _, _, driver, version, mebibytes, name in rows
    ]


def _is_named(row: list[str], name: str) -> bool:
    return name == row[0] or (name.startswith("GPU-") and row[1].startswith(name))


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


def cuda_home() -> Path:
    """Returns a toolkit that builds for the first GPU. Raises CptError."""
    gpus = visible_gpus()
    return working_toolkit(gpus[0].capability if gpus else None)


def gpu_environment() -> dict[str, str]:
    """Raises CptError, where the server would fail minutes later or at its first request."""
    if fault := driver_fault():
        raise CptError(fault)
    return {"CUDA_HOME": str(cuda_home())}


def _torch_cuda() -> tuple[bool, str | None]:
    import torch

    return torch.cuda.is_available(), torch.version.cuda
