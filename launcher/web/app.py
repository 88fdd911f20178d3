"""The routes, as a WSGI application."""

import json
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from wsgiref.types import StartResponse, WSGIEnvironment

from werkzeug.exceptions import BadRequest, HTTPException, MethodNotAllowed, NotFound
from werkzeug.utils import send_file
from werkzeug.wrappers import Request, Response

from dsst_agents.core.packing import JsonObject, pack
from dsst_agents.errors import InputError
from dsst_agents.runtime.asking import NoAnswer
from dsst_agents.runtime.monitor import Monitor
from launcher.web import metrics, queries
from launcher.web.control import Control
from launcher.web.guard import Guard

_SHARE = 0.2  # of one core, at most, for all readers together
_BURST = 0.25  # seconds of work that may be done without a rest
_FAREWELL = 1.5  # seconds that the server outlives the run, so that an open page learns of the end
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


class Budget:
    """Readers share the interpreter with the monitor's loop, so they take turns and rest."""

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
    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._guard = Guard(monitor.role.settings["web"])
        self._control = Control(monitor)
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
        """Called when the monitor is done."""
        if time.monotonic() < self._watched + 2 * _FAREWELL:
            time.sleep(_FAREWELL)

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
            status = self._control.status(processes)
            return _json(
                queries.trim_status(status, self._monitor.meta["max_attacked"], request.args)
            )

    def _history(self, request: Request) -> Response:
        with self._budget.turn():
            return _json(queries.history(self._monitor.live, request.args))

    def _metrics(self, _: Request) -> Response:
        with self._budget.turn():
            text = metrics.render(self._monitor.status(), self._monitor.live)
        return Response(text, content_type=metrics.CONTENT_TYPE)

    def _act(self, request: Request) -> Response:
        self._guard.authorize(request)
        self._watched = time.monotonic()
        example = 'the body must be one event in JSON, as in {"spoof": [3], "attack": "bias"}'
        try:
            event = json.loads(request.get_data())
            pack(event)  # JSON has integers and nesting that the wire has not
        except (ValueError, TypeError, OverflowError, RecursionError):
            raise BadRequest(example) from None
        if not isinstance(event, dict) or "self" in event:
            raise BadRequest(example)
        return _json({"tick": self._control.act(event)})


def _files() -> dict[str, Path]:
    """All that is served from disk. plotly.js comes from the Python package, unimported."""
    static = Path(__file__).with_name("static")
    files = {f"/static/{path.name}": path for path in static.iterdir() if path.suffix in _TYPES}
    files["/"] = static / "index.html"
    if (plotly := find_spec("plotly")) and plotly.origin:
        files["/static/plotly.js"] = Path(plotly.origin).parent / "package_data" / "plotly.min.js"
    return files


def _json(value: object, status: int = 200) -> Response:
    text = json.dumps(value, allow_nan=False, separators=(",", ":"))
    return Response(text, status, {"Cache-Control": "no-store"}, "application/json")
