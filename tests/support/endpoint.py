"""The endpoint in a thread of the test's process."""

import socket
import threading
from contextlib import contextmanager

import httpx
import openai
import uvicorn

from cpt_sgl.cli.api import offered_methods
from cpt_sgl.config import load_settings
from cpt_sgl.endpoint.app import create_app
from cpt_sgl.runs.service import Service


@contextmanager
def endpoint(*overrides, key="unused"):
    """Yields the official client."""
    settings = load_settings(overrides)
    with Service(settings) as service, socket.create_server(("127.0.0.1", 0)) as listener:
        app = create_app(service, offered_methods(settings, overrides))
        server = uvicorn.Server(uvicorn.Config(app, log_level="warning"))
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
