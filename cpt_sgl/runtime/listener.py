"""Makes SGLang serve on the socket that its launcher has opened, instead of binding one later."""

import os
import socket
from typing import Any

import uvicorn
from sglang.srt.environ import envs


def adopt(descriptor: int, server_args: Any) -> None:
    listener = socket.socket(fileno=descriptor)
    if _binds_for_itself(server_args):
        listener.close()
        return
    # A worker that kept it open would let clients wait for a server that has died.
    listener.set_inheritable(False)
    os.register_at_fork(after_in_child=listener.close)
    startup = uvicorn.Server.startup

    async def start_on_listener(self: uvicorn.Server, sockets: Any = None) -> None:
        await startup(self, [listener] if self.config.port == server_args.port else sockets)

    uvicorn.Server.startup = start_on_listener  # type: ignore[method-assign]


def _binds_for_itself(server_args: Any) -> bool:
    """Tells whether SGLang's front end is other than one uvicorn server in this process."""
    return bool(
        server_args.tokenizer_worker_num > 1
        or server_args.enable_http2
        or server_args.grpc_mode
        or server_args.smg_grpc_mode
        or server_args.node_rank
        or envs.SGLANG_RUST_SERVER.get()
    )
