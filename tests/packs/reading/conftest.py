import os
import secrets
import threading
from http import HTTPStatus

import pytest


@pytest.fixture(params=[False, True], ids=["copied", "mapped"])
def mmap(request):
    return request.param


class S3:
    """moto's server on the loopback. `on_request` may wait, or return a status and a code."""

    def __init__(self):
        from moto.server import DomainDispatcherApplication, create_backend_app
        from werkzeug.serving import make_server

        self._app = DomainDispatcherApplication(create_backend_app)
        self.requests, self.on_request = [], lambda: None
        self.server = make_server("127.0.0.1", 0, self._answer, threaded=True)
        endpoint = f"http://127.0.0.1:{self.server.server_port}"
        self.options = {"key": "dummy", "secret": "dummy", "endpoint_url": endpoint}

    def upload(self, folder, url=None):
        import s3fs

        filesystem = s3fs.S3FileSystem(**self.options)
        if url is None:
            filesystem.mkdir(bucket := secrets.token_hex(8))
            url = f"s3://{bucket}/p"
        filesystem.pipe({f"{url}/{file.name}": file.read_bytes() for file in folder.iterdir()})
        self.requests.clear()
        return url

    def shard_requests(self):
        """The names of the shards asked for since the last call."""
        names, self.requests = self.requests, []
        return sorted(name for name in names if name[:1].isdigit())

    def _answer(self, environ, start_response):
        if environ["REQUEST_METHOD"] == "GET":
            self.requests.append(environ["PATH_INFO"].rpartition("/")[2])
        if not (error := self.on_request()):
            return self._app(environ, start_response)
        status, code = error
        start_response(f"{status} {HTTPStatus(status).phrase}", [])
        return [f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode()]


@pytest.fixture(scope="session")
def s3_server():
    s3 = S3()
    thread = threading.Thread(target=s3.server.serve_forever, args=(0.01,))
    thread.start()
    yield s3
    s3.server.shutdown()
    thread.join()


@pytest.fixture
def s3(s3_server, monkeypatch):
    """Whatever options a test gives, its client knows no other server and no real credentials."""
    settings = {
        "AWS_ENDPOINT_URL": s3_server.options["endpoint_url"],
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "no_proxy": "127.0.0.1",
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    s3_server.requests, s3_server.on_request = [], lambda: None
    return s3_server
