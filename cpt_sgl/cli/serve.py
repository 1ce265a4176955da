"""`cpt serve`."""

from argparse import Namespace

from cpt_sgl.config import load_settings
from cpt_sgl.errors import CptError, ServerError
from cpt_sgl.runs.servers import Servers

DEFAULT_PORT = 30000


def main(options: Namespace) -> int:
    settings = load_settings(options.overrides)
    if settings.server.url is not None:
        raise CptError("`cpt serve` starts a server: set server.port, not server.url")
    server_settings = settings.server.replace(port=settings.server.port or DEFAULT_PORT)
    with Servers(None, is_open=True) as servers:
        try:
            with servers.connect(settings.replace(server=server_settings)) as connection:
                print(
                    f"Ready. Add server.url={connection.url} to your runs; Ctrl-C stops.",
                    flush=True,
                )
            cause = servers.wait_for_death()
        except KeyboardInterrupt:
            return 0
        raise ServerError(f"the server died: {cause}")
