"""The dashboard's routes as a WSGI application, with access control and a limit on CPU use."""

import hmac
import json
import re
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from wsgiref.types import StartResponse, WSGIEnvironment

from werkzeug.exceptions import (
    BadRequest,
    Forbidden,
    HTTPException,
    MethodNotAllowed,
    NotFound,
    Unauthorized,
)
from werkzeug.utils import send_file
from werkzeug.wrappers import Request, Response

from dsst_agents.control.client import Connection, with_processes
from dsst_agents.core.packing import JsonObject, pack
from dsst_agents.errors import DsstError, InputError
from dsst_agents.protocol.requests import ActionReply, GetProcesses
from dsst_agents.protocol.roles import SUPERVISOR, WebSettings
from dsst_agents.protocol.status import Processes
from dsst_agents.runtime.asking import Asker, NoAnswer
from dsst_agents.runtime.monitor import Monitor
from dsst_agents.runtime.transport import Transport
from launcher.web import metrics, queries

_LOCAL = ("localhost", "127.0.0.1", "[::1]")

_ACTION_TIMEOUT = 5.0  # seconds that an action waits for the one before it

_SHARE = 0.2  # all readers together use at most this share of one core
_BURST = 0.25  # seconds of work that may be done without a rest
_LINGER = 1.5  # seconds that the server outlives the run, so that an open page learns of the end
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_HEADERS = {
    # Plotly sets styles inline, and draws its PNG downloads through an image.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data: blob:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class Guard:
    """Decides who may read and who may act.

    Any page in the user's browser can send requests to loopback. The Host check stops one that has
    pointed its own name at this machine, the Origin check stops the rest, and the token keeps other
    users of the machine from acting.
    """

    def __init__(self, settings: WebSettings, own_host: str) -> None:
        names = *_LOCAL, own_host, *settings.get("hosts", ())
        self._hosts = {name.lower() for name in names}
        self._token: bytes = settings["token"].encode()

    def admit(self, request: Request) -> None:
        host = request.headers.get("Host", "").lower()
        if not {host, re.sub(r":[0-9]{1,5}\Z", "", host)} & self._hosts:
            raise Forbidden(
                "this Host is not allowed; use localhost, or add the name with `dsst run "
                "--web-host NAME` or to the monitor's settings.web.hosts"
            )
        origin = request.headers.get("Origin")
        if origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}"):
            raise Forbidden("requests from another origin are refused")

    def authorize(self, request: Request) -> None:
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        given = token.strip().encode("latin-1")
        if scheme.lower() != "bearer" or not hmac.compare_digest(given, self._token):
            raise Unauthorized(
                "actions need this run's token, as `Authorization: Bearer TOKEN`; "
                "`dsst status` prints the dashboard's address, which ends in it"
            )


class ControlClient:
    """Passes the dashboard's actions to the plant, since the monitor itself only observes.

    It is safe for threads. An action that waits for the plant does not hold up `processes`.
    """

    def __init__(self, monitor: Monitor) -> None:
        self.supervised = SUPERVISOR in monitor.role.addresses
        self._asker = Asker(Transport(monitor.role))
        self._connection = Connection(monitor.role)
        self._asking, self._acting = threading.Lock(), threading.Lock()

    def processes(self) -> Processes | None:
        """Ask the supervisor for the state of each process. Return None if none answers."""
        if self.supervised:
            with self._asking, suppress(DsstError):
                return self._asker.ask(GetProcesses(), timeout=1)
        return None

    def act(self, event: JsonObject) -> ActionReply:
        if not self._acting.acquire(timeout=_ACTION_TIMEOUT):
            raise NoAnswer(
                "an earlier action is still waiting for the plant; this one was not sent"
            )
        try:
            return self._connection.perform(event)
        finally:
            self._acting.release()


class Budget:
    """Makes readers take turns and rest, since they share the interpreter with the monitor."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._repaid = 0.0  # when the work done so far will be within its share

    @contextmanager
    def turn(self) -> Iterator[None]:
        with self._lock:
            time.sleep(max(0.0, self._repaid - _BURST / _SHARE - time.monotonic()))
            began, used = time.monotonic(), time.thread_time()
            try:
                yield
            finally:
                self._repaid = max(self._repaid, began) + (time.thread_time() - used) / _SHARE


class App:
    """Serves the page, the JSON API and /metrics from the monitor's view of the run."""

    def __init__(self, monitor: Monitor, own_host: str) -> None:
        self._monitor = monitor
        self._guard = Guard(monitor.role.settings["web"], own_host)
        self._control = ControlClient(monitor)
        self._budget = Budget()
        self._files = _files()
        self._description: JsonObject = {}
        self._watched = -float("inf")  # when a page or an action last needed an answer
        self._routes: dict[str, tuple[str, Callable[[Request], Response]]] = {
            **dict.fromkeys(self._files, ("GET", self._file)),
            "/healthz": ("GET", lambda _: _json({"ok": True})),
            "/metrics": ("GET", self._metrics),
            "/api/run": ("GET", self._run),
            "/api/status": ("GET", self._status),
            "/api/incidents": ("GET", self._incidents),
            "/api/history": ("GET", self._history),
            "/api/actions": ("POST", self._act),
        }

    def __call__(self, environ: WSGIEnvironment, start: StartResponse) -> Iterable[bytes]:
        try:
            response = self._answer(Request(environ))
        except InputError as error:
            response = _json({"error": str(error)}, 400)
        except NoAnswer as error:
            response = _json({"error": str(error)}, 503)
        except HTTPException as error:
            response = _json({"error": error.description}, error.code or 500)
            response.headers.extend(item for item in error.get_headers() if item[0] == "Allow")
            if error.code == 401:
                response.headers["WWW-Authenticate"] = "Bearer"
        response.headers.update(_HEADERS)
        return response(environ, start)

    def finish(self) -> None:
        """Wait a moment after the run if a page is open, so that it learns of the end."""
        if time.monotonic() < self._watched + 2 * _LINGER:
            time.sleep(_LINGER)

    def _answer(self, request: Request) -> Response:
        self._guard.admit(request)
        if request.path not in self._routes:
            known = ", ".join(path for path in self._routes if path not in self._files)
            raise NotFound(f"there is no such path; there are /, {known}")
        method, handler = self._routes[request.path]
        if ("GET" if request.method == "HEAD" else request.method) != method:
            raise MethodNotAllowed([method], f"{request.path} takes {method}")
        return handler(request)

    def _file(self, request: Request) -> Response:
        path = self._files[request.path]
        return send_file(path, request.environ, _TYPES[path.suffix])

    def _run(self, _: Request) -> Response:
        with self._budget.turn():
            if not self._description:
                self._description = queries.describe(self._monitor, self._control.supervised)
            return _json(self._description)

    def _status(self, request: Request) -> Response:
        self._watched = time.monotonic()
        processes = self._control.processes()
        with self._budget.turn():
            status = self._monitor.status()
            status["web"] = status["web"].partition("#")[0]  # a reader must not learn the token
            if processes:
                status = with_processes(status, processes)
            return _json(queries.trim_status(status, self._monitor.live, request.args))

    def _incidents(self, request: Request) -> Response:
        with self._budget.turn():
            return _json(queries.incidents(self._monitor.status(), request.args))

    def _history(self, request: Request) -> Response:
        with self._budget.turn():
            return _json(queries.history(self._monitor.live, request.args))

    def _metrics(self, _: Request) -> Response:
        with self._budget.turn():
            text = metrics.metrics(self._monitor.status(), self._monitor.live)
        return Response(text, content_type=metrics.METRICS_TYPE)

    def _act(self, request: Request) -> Response:
        self._guard.authorize(request)
        self._watched = time.monotonic()
        example = 'the body must be one event in JSON, as in {"spoof": [3], "attack": "bias"}'
        try:
            event = json.loads(request.get_data())
            pack(event)  # JSON has integers and nesting that the wire has not
        except (ValueError, TypeError, OverflowError, RecursionError):
            raise BadRequest(example) from None
        if not isinstance(event, dict):
            raise BadRequest(example)
        return _json(self._control.act(event))


def _files() -> dict[str, Path]:
    """Map each URL path to its file. plotly.js is found without importing plotly."""
    static = Path(__file__).with_name("static")
    files = {f"/static/{path.name}": path for path in static.iterdir() if path.suffix in _TYPES}
    files["/"] = static / "index.html"
    if (plotly := find_spec("plotly")) and plotly.origin:
        files["/static/plotly.js"] = Path(plotly.origin).parent / "package_data" / "plotly.min.js"
    return files


def _json(value: object, status: int = 200) -> Response:
    text = json.dumps(value, allow_nan=False, separators=(",", ":"))
    return Response(text, status, {"Cache-Control": "no-store"}, "application/json")
