"""Checks of the machine on which a server is to be launched."""

from collections.abc import Iterator
from importlib.metadata import version

from cpt_sgl.doctor.check import Check, Named, judged
from cpt_sgl.errors import CptError
from cpt_sgl.runtime.entry import SGLANG_VERSION
from cpt_sgl.runtime.host_memory import free_host_bytes
from cpt_sgl.server import machine

# The server's processes and the coordinator, without weights or caches.
LEAST_GIB = 4


def check_machine(device: str | None) -> Iterator[Named]:
    """Checks versions, driver, build tools and memory. `device` is None if the server is given."""
    found = version("sglang")
    yield "SGLang", judged(found == SGLANG_VERSION, found, f"pip install sglang=={SGLANG_VERSION}")
    if device == "cuda":
        gpus, fault = machine.visible_gpus(), machine.driver_fault()
        value = (
            f"{len(gpus)} × {gpus[0].name}, driver {gpus[0].driver}" if gpus else "no GPU listed"
        )
        yield "driver", judged(not fault, value, fault or "")
        yield "build tools", _build_tools()
    else:
        why = "the server runs on the CPU" if device else "the server is given"
        yield from ((name, Check("skipped", why)) for name in ("driver", "build tools"))
    free = free_host_bytes() / 2**30
    advice = f"Free at least {LEAST_GIB} GiB, or raise the container's or the job's limit."
    yield "memory", judged(free >= LEAST_GIB, f"{free:.1f} GiB free", advice, "warning")


def _build_tools() -> Check:
    try:
        return Check("ok", f"a kernel compiles and links with {machine.cuda_home()}")
    except CptError as error:
        return Check("failure", "no kernel can be built", str(error))
