"""`cpt api`."""

import ipaddress
import socket
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from cpt_sgl.cli import display
from cpt_sgl.config import load_settings
from cpt_sgl.errors import CptError
from cpt_sgl.methods.catalogue import METHODS
from cpt_sgl.server.ports import listen
from cpt_sgl.settings import ApiSettings, Settings

PRESETS = ("yardstick", "hybrid_cue", "splice_cue")


def main(options: Namespace) -> int:
    settings = load_settings(options.overrides)
    if settings.server.api_key == settings.api.key:
        # Clients get that key, and must not reach the server with it.
        settings = settings.replace(server=settings.server.replace(api_key=None))
    if settings.branches > settings.api.max_branches:
        raise CptError(f"branches={settings.branches} is above api.max_branches")
    with _listener(settings.api) as listener, suppress(KeyboardInterrupt):
        from cpt_sgl.endpoint.app import create_app
        from cpt_sgl.endpoint.server import EndpointServer
        from cpt_sgl.runs.service import Service

        methods = offered_methods(settings, options.overrides)
        folder = Path(settings.output_dir).expanduser()
        with Service(settings, folder, settings.api.max_running) as service:
            for warning in service.setup.warnings:
                display.warn(warning)
            host, port = listener.getsockname()[:2]
            host = f"[{host}]" if ":" in host else host
            display.say(f"Models: {', '.join(methods)}. The default is {settings.method.label}.")
            print(f"Ready. The base URL is http://{host}:{port}/v1; Ctrl-C stops.", flush=True)
            app = create_app(service, methods, display.warn)
            EndpointServer(app, display.say).run([listener])
    return 0


def offered_methods(settings: Settings, overrides: Sequence[str]) -> dict[str, Settings]:
    """Returns the methods to serve, by name.

    The configured one comes first, then our others with their defaults, then the presets of CPT.
    """
    common = [
        word for word in overrides if not word.lstrip("+~").startswith(("method=", "method."))
    ]
    methods = {settings.method.name: settings}
    for name in METHODS.keys() - methods.keys():
        # Such as DeepConf, where early_stop is set.
        with suppress(CptError):
            methods[name] = load_settings([*common, f"method={name}"])
    methods = dict(sorted(methods.items(), key=lambda each: (each[1] is not settings, each[0])))
    if "cpt" not in methods:
        return methods
    for name in PRESETS:
        # With the other keys of `cpt`, so that comparing them is fair.
        own = load_settings([f"method={name}"]).method.model_dump(include={"layout", "extractor"})
        cpt = methods["cpt"].method.replace(**own)
        methods.setdefault(name, methods["cpt"].replace(method=cpt))
    return methods


def _listener(api: ApiSettings) -> socket.socket:
    """Opens the port before the model loads, so that a port in use is reported at once."""
    try:
        address = ipaddress.ip_address("127.0.0.1" if api.host == "localhost" else api.host)
    except ValueError:
        raise CptError(f"api.host must be an IP address or localhost, not {api.host!r}") from None
    if not address.is_loopback and not (api.key and api.key.get_secret_value()):
        raise CptError(f"api.host={api.host} is open to others, so it needs a key: set CPT_API_KEY")
    return listen(str(address), api.port, "choose another api.port")
