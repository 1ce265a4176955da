"""A loopback proxy that injects faults into /generate."""

import json
import socket
import struct
import threading
import urllib.error
import urllib.request
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from cpt_sgl.server.rehearsal import SCOPE


def is_a_problem_s(body):
    return "input_ids" in body and SCOPE not in body.get("extra_key", "")


class Proxy(ThreadingHTTPServer):
    """`fault(body)` names the fault for a request of a problem, or returns None.

    `info` is added to the answer to /server_info, and `answers` replaces those of whole routes.
    `meta(body)` is added to what the server says about a reply.
    """

    request_queue_size = 256

    def __init__(self, target, fault):
        super().__init__(("127.0.0.1", 0), Handler)
        self.target, self.fault = target, fault
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.bodies, self.info, self.answers = [], {}, {}
        self.meta, self.keys = None, set()
        self.connections = self.requests = 0
        self.lock, self.closing = threading.Lock(), threading.Event()


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def setup(self):
        super().setup()
        with self.server.lock:
            self.server.connections += 1

    def handle(self):
        with suppress(ConnectionError):
            super().handle()

    def log_message(self, *_):
        pass

    def do_GET(self):
        status, data = self.forward(None)
        if self.path == "/server_info":
            data = json.dumps(json.loads(data) | self.server.info).encode()
        self.answer(status, data)

    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        with self.server.lock:
            self.server.requests += 1
            self.server.bodies.append(body)
            self.server.keys.add(self.headers["Authorization"])
            fault = self.server.fault(body) if is_a_problem_s(body) else None
        if isinstance(fault, int):
            return self.answer(fault, b"injected")
        if isinstance(fault, tuple):
            return self.answer(fault[0], json.dumps({"error": {"message": fault[1]}}).encode())
        if fault == "stall":
            self.server.closing.wait(60)
        if fault in ("reset", "stall"):
            self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            self.close_connection = True
            return self.connection.close()
        if fault == "clip":
            body["sampling_params"]["max_new_tokens"] //= 2
        status, data = self.forward(json.dumps(body).encode())
        if fault == "abort":
            answer = json.loads(data)
            answer["meta_info"]["finish_reason"] = {"type": "abort", "message": "injected"}
            data = json.dumps(answer).encode()
        if self.server.meta and self.path == "/generate":
            answer = json.loads(data)
            answer["meta_info"] |= self.server.meta(body)
            data = json.dumps(answer).encode()
        self.answer(status, data, cut=fault == "truncate")

    def forward(self, data):
        if self.path in self.server.answers:
            status, value = self.server.answers[self.path]
            return status, json.dumps(value).encode()
        headers = {"Content-Type": "application/json"}
        request = urllib.request.Request(self.server.target + self.path, data, headers)
        try:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
                request
            ) as reply:
                return reply.status, reply.read()
        except urllib.error.HTTPError as error:
            return error.code, error.read()

    def answer(self, status, data, cut=False):
        self.send_response(status)
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data[: len(data) // 2] if cut else data)
        self.close_connection = cut


@contextmanager
def proxy(target, fault=lambda body: None):
    with Proxy(target, fault) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            server.closing.set()
            server.shutdown()
