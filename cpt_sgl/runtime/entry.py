"""SGLang's plugin entry points. Every SGLang server in the environment calls these, so they do
nothing, and import nothing, unless its environment variables ask."""

import os
from importlib.metadata import version

from cpt_sgl.runtime.switches import (
    CPU_SWITCH,
    IF_POSSIBLE,
    INT8_SWITCH,
    LAUNCH_SWITCH,
    RENDEZVOUS_FOLDER,
    SHARED_SWITCH,
    SPLICE_SWITCH,
)

SGLANG_VERSION = "0.5.23"


def select_platform() -> str | None:
    return "cpt_sgl.runtime.cpu.platform.CpuPlatform" if _is_on(CPU_SWITCH) else None


def install() -> None:
    if not any(map(_is_on, (LAUNCH_SWITCH, CPU_SWITCH, SPLICE_SWITCH, SHARED_SWITCH))):
        return
    if (found := version("sglang")) != SGLANG_VERSION:
        # SGLang logs a plugin's exception and starts without the plugin; an exit it cannot ignore.
        raise SystemExit(
            f"RuntimeError: cpt_sgl's server plugins need SGLang {SGLANG_VERSION}, not {found}. "
            "Install that version, or use method.layout=hybrid on a plain GPU server."
        )
    from cpt_sgl.runtime import corrections

    corrections.install()
    if os.environ.get(RENDEZVOUS_FOLDER):
        from cpt_sgl.runtime import hub, loopback

        hub.install()
        loopback.install()
    if _is_on(CPU_SWITCH):
        from cpt_sgl.runtime.cpu import platform

        platform.install()
    if _is_on(INT8_SWITCH):
        from cpt_sgl.runtime.cpu.int8 import hooks as int8_hooks

        int8_hooks.install()
    if _is_on(SPLICE_SWITCH):
        from cpt_sgl.runtime.splice import hooks

        hooks.install()
    if _is_on(SHARED_SWITCH):
        from cpt_sgl.runtime.gpu import hooks as shared_hooks

        shared_hooks.install()


def _is_on(switch: str) -> bool:
    return os.environ.get(switch) in ("1", IF_POSSIBLE)
