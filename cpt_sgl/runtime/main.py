"""Runs SGLang's server until its standard input closes, so that it cannot outlive its owner."""

import gc
import json
import os
import signal
import sys
import threading
from typing import Any

from cpt_sgl.runtime.switches import LISTENER, SECRET_ARGUMENTS


def parse(arguments: list[str]) -> Any:
    """Parses the flags as SGLang does, with the API key and other secrets from the environment."""
    from sglang.srt.plugins import load_plugins
    from sglang.srt.server_args import prepare_server_args

    load_plugins()
    arguments = [*arguments, *json.loads(os.environ.get(SECRET_ARGUMENTS, "[]"))]
    key = os.environ.get("CPT_API_KEY")
    return prepare_server_args([*arguments, f"--api-key={key}"] if key else arguments)


def _die_with_owner() -> None:
    os.read(sys.stdin.fileno(), 1)
    os.killpg(0, signal.SIGKILL)


if __name__ == "__main__":
    threading.Thread(target=_die_with_owner, daemon=True).start()
    # The collector would walk the growing heap again and again during seconds of imports.
    gc.disable()
    server_args = parse(sys.argv[1:])

    import sglang.srt.entrypoints.http_server  # noqa: F401
    from sglang.launch_server import run_server

    from cpt_sgl.runtime.listener import adopt

    if descriptor := os.environ.pop(LISTENER, None):
        adopt(int(descriptor), server_args)
    gc.freeze()
    gc.enable()
    run_server(server_args)
elif __name__ == "__mp_main__":
    # SGLang's data-parallel controller is one child process that would not load them itself.
    from sglang.srt.plugins import load_plugins

    load_plugins()
