"""A local HTTP server that can misbehave."""

import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        path = self.server.folder / self.path.lstrip("/")
        with self.server.lock:
            self.server.requests.append(self.path)
            fault = next(self.server.faults, None)
        if fault == "drop":
            return
        if fault == "busy" or not path.is_file():
            self.send_error(503 if fault == "busy" else 404)
            return
        if fault == "delay":
            time.sleep(0.05)
        body, status = path.read_bytes(), 200
        if "Range" in self.headers and fault != "no-ranges":
            first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
            body, status = body[first : last + 1], 206
        half = body[: (len(body) + 1) // 2]
        self.send_response(status)
        # "short" is honest about its length; "cut" promises more than it sends.
        self.send_header("Content-Length", str(len(half if fault == "short" else body)))
        self.end_headers()
        self.wfile.write(half if fault in ("short", "cut") else body)

    def log_message(self, *arguments):
        pass


@contextmanager
def serving(folder, faults=()):
    """Yield the server. Its `faults` says what goes wrong with each request in turn."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.folder, server.faults, server.requests = folder, iter(faults), []
        server.lock, server.url = threading.Lock(), f"http://127.0.0.1:{server.server_port}"
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()
