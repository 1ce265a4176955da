"""The endpoint in a thread of the test's process."""

import socket
import threading
from contextlib import contextmanager
from dataclasses import replace

import httpx
import openai

from cpt_sgl.cli.api import offered_methods
from cpt_sgl.config import load_settings
from cpt_sgl.endpoint.app import create_app
from cpt_sgl.endpoint.server import EndpointServer
from cpt_sgl.runs.service import Service


@contextmanager
def endpoint(*overrides, key="unused", warn=lambda text: None, engine=None):
    """Yields the official client. An `engine` takes the place of the server's model."""
    settings = load_settings(overrides)
    with Service(settings) as service, socket.create_server(("127.0.0.1", 0)) as listener:
        if engine is not None:
            solver = replace(service.setup.searcher, engine=engine)
            service.setup = replace(service.setup, searcher=solver)
        server = EndpointServer(
            create_app(service, offered_methods(settings, overrides), warn), warn
        )
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        url = f"http://127.0.0.1:{listener.getsockname()[1]}/v1"
        try:
            http = httpx.Client(trust_env=False)
            with openai.OpenAI(
                base_url=url, api_key=key, max_retries=0, http_client=http
            ) as client:
                yield client
        finally:
            server.should_exit = True
            thread.join()


def ask(client, text="3 + 4?", *, earlier=(), model="parallel", own=None, **fields):
    messages = [*earlier, {"role": "user", "content": text}]
    return client.chat.completions.create(model=model, messages=messages, extra_body=own, **fields)
