"""`cpt serve`."""

import sys
from argparse import Namespace

from cpt_sgl.config import load_settings
from cpt_sgl.errors import CptError, ServerError
from cpt_sgl.methods.catalogue import method_of
from cpt_sgl.server.flags import plan_server
from cpt_sgl.server.launch import Server

DEFAULT_PORT = 30000


def main(options: Namespace) -> int:
    settings = load_settings(options.overrides)
    if settings.server.url is not None:
        raise CptError("`cpt serve` starts a server: set server.port, not server.url")
    server_settings = settings.server.replace(port=settings.server.port or DEFAULT_PORT)
    plan = plan_server(settings.replace(server=server_settings), method_of(settings).needs())
    with Server(plan, settings.server.key, sys.stderr.write) as server:
        try:
            server.wait_until_ready(settings.server.start_timeout)
            print(f"Ready. Add server.url={server.url} to your runs; Ctrl-C stops.", flush=True)
            server.process.wait()
        except KeyboardInterrupt:
            return 0
        raise ServerError(f"the server died: {server.cause_of_death()}")
