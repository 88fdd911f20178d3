"""Who may read and who may act.

Any page in the user's browser can send requests to loopback. The Host check stops one that has
pointed its own name at this machine, the Origin check stops the rest, and the token keeps other
users of the machine from acting.
"""

import hmac
import re

from werkzeug.exceptions import Forbidden, Unauthorized
from werkzeug.wrappers import Request

from dsst_agents.protocol.roles import WebSettings
from launcher.web.address import reachable_host

_LOCAL = ("localhost", "127.0.0.1", "[::1]")


class Guard:
    def __init__(self, settings: WebSettings) -> None:
        names = *_LOCAL, reachable_host(settings["listen"]), *settings.get("hosts", ())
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
