"""A local HTTP server that can misbehave."""

import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

STATUSES = {"busy": 503, "forbidden": 403}


class Server(ThreadingHTTPServer):
    request_queue_size = 256

    def handle_error(self, request, client_address):
        pass  # An error here means that a client has disconnected, which is not worth a traceback.


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        path = self.server.folder / self.path.partition("?")[0].lstrip("/")
        with self.server.lock:
            self.server.requests.append(self.path)
            fault = next(self.server.faults, None)
        if fault == "drop":
            return
        if fault == "stall":
            self.rfile.read()  # The read blocks until the client hangs up.
            return
        # A tuple gives a status and the value of its Retry-After header.
        if isinstance(fault, tuple):
            self.send_response(fault[0])
            self.send_header("Retry-After", fault[1])
            self.end_headers()
            return
        if fault in STATUSES or not path.is_file():
            self.send_error(STATUSES.get(fault, 404))
            return
        time.sleep(0.05 if fault == "delay" else self.server.latency)
        first, last, status = 0, path.stat().st_size, 200
        if "Range" in self.headers and fault != "no-ranges":
            first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
            status = 206
        with path.open("rb") as file:
            file.seek(first)
            body = file.read(last + 1 - first)
        self.server.sizes.append(len(body))
        half = body[: (len(body) + 1) // 2]
        self.send_response(status)
        # The "short" fault declares the half that it sends, while "cut" declares the whole length.
        self.send_header("Content-Length", str(len(half if fault == "short" else body)))
        self.end_headers()
        self.wfile.write(half if fault in ("short", "cut", "stall-midway") else body)
        if fault == "stall-midway":
            self.rfile.read()

    def log_message(self, *arguments):
        pass


@contextmanager
def serving(folder, faults=(), latency=0):
    """Yield the server. Its `faults` says what goes wrong with each request in turn."""
    with Server(("127.0.0.1", 0), Handler) as server:
        server.folder, server.faults, server.requests = folder, iter(faults), []
        server.latency, server.sizes = latency, []
        server.lock, server.url = threading.Lock(), f"http://127.0.0.1:{server.server_port}"
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()
