"""moto's S3 on loopback, with the bucket `lab`, in memory. Its argument is the port.

For trials of faults, ``PUT /_faults`` takes JSON with the fields of ``Faults``, and starts the count of
requests again. ``GET /_faults`` gives that count.
"""

import json
import sys
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from http import HTTPStatus

from moto.moto_server.werkzeug_app import create_backend_app
from werkzeug import Request, Response
from werkzeug.serving import WSGIRequestHandler, make_server

_ERROR_CODES = {HTTPStatus.FORBIDDEN: "AccessDenied", HTTPStatus.INTERNAL_SERVER_ERROR: "InternalError"}


@dataclass
class Faults:
    """Fail ``count`` requests from the one numbered ``first``, from 1. Only URLs that hold ``only`` count.

    With ``applied``, a request takes effect although its answer is an error.
    """

    first: int = 1
    count: int = 0
    status: int = HTTPStatus.INTERNAL_SERVER_ERROR
    only: str = ""
    applied: bool = False
    requests: int = 0

    def strikes(self, url: str) -> bool:
        if self.only not in url:
            return False
        self.requests += 1
        return self.first <= self.requests < self.first + self.count


class Handler(WSGIRequestHandler):
    def handle_expect_100(self) -> bool:
        """Werkzeug sends "100 Continue" itself. The AWS SDK would take a second one for the answer."""
        return True


class Server:
    def __init__(self) -> None:
        self.s3 = create_backend_app("s3")
        self.s3.test_client().put("/lab")
        self.faults = Faults()
        self.turn = threading.Lock()  # moto's store is not made for threads

    def answer(self, request: Request) -> Response:
        if request.path == "/_faults":
            if request.method == "PUT":
                self.faults = Faults(**json.load(request.stream))
            return Response(str(self.faults.requests))
        if not self.faults.strikes(request.url):
            return Response.from_app(self.s3, request.environ, buffered=True)
        if self.faults.applied:
            Response.from_app(self.s3, request.environ, buffered=True)
        code = _ERROR_CODES[HTTPStatus(self.faults.status)]
        body = f"<Error><Code>{code}</Code><Message>A fault that the lab was asked for</Message></Error>"
        return Response(body, self.faults.status, mimetype="application/xml")

    def __call__(self, environ: dict, start_response: Callable) -> Iterable[bytes]:
        with self.turn:
            response = self.answer(Request(environ))
        return response(environ, start_response)


if __name__ == "__main__":
    server = make_server("127.0.0.1", int(sys.argv[1]), Server(), threaded=True, request_handler=Handler)
    print("The bucket is ready", flush=True)
    server.serve_forever()
