"""Keeps SGLang's start-up listeners, which ignore --host, off the network."""

import os
import socket
from typing import Any

from sglang.srt.plugins.hook_registry import HookRegistry, HookType

from cpt_sgl.runtime.switches import RENDEZVOUS_FOLDER


def install() -> None:
    for target, hook in (
        ("sglang.srt.distributed.bootstrap._resolve_dist_init_method", _rendezvous_file),
        ("sglang.srt.managers.data_parallel_controller.bind_port", _reserve_port),
    ):
        HookRegistry.register(target, hook, HookType.REPLACE)


def _rendezvous_file(*, dist_port: int, **_others: Any) -> str:
    # SGLang's own override names one file, which data-parallel replicas cannot share.
    return f"file://{os.environ[RENDEZVOUS_FOLDER]}/{dist_port}"


def _reserve_port(port: int) -> socket.socket:
    return socket.create_server(("127.0.0.1", port))
