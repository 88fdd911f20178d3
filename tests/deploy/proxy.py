"""A TCP proxy on loopback that can stall, as one does whose other side has hung."""

import json
import select
import socket
import threading
from contextlib import suppress


class Proxy:
    """Stands in the way of `role`'s connection to `peer`; make it before that role starts."""

    def __init__(self, ring, role, peer):
        self._listener, self._port = socket.create_server(("127.0.0.1", 0)), ring.ports[peer]
        self._other, self._stalled, self._closing = {}, set(), False
        self.accepted = 0
        path = ring.folder / role / "role.json"
        fields = json.loads(path.read_text())
        fields["addresses"][peer] = f"127.0.0.1:{self._listener.getsockname()[1]}"
        path.write_text(json.dumps(fields))
        self._thread = threading.Thread(target=self._serve)

    def stall(self):
        """The present connections stay open, and swallow all. New ones work."""
        self._stalled = set(self._other.copy())

    def _serve(self):
        while not self._closing:
            for sock in select.select([self._listener, *self._other], [], [], 0.05)[0]:
                if sock is self._listener:
                    self._accept()
                elif sock in self._other:
                    self._forward(sock)

    def _accept(self):
        near, _ = self._listener.accept()
        try:
            far = socket.create_connection(("127.0.0.1", self._port))
        except OSError:
            return near.close()
        self._other |= {near: far, far: near}
        self.accepted += 1

    def _forward(self, sock):
        with suppress(OSError):
            if data := sock.recv(1 << 16):
                return None if sock in self._stalled else self._other[sock].sendall(data)
        for each in [sock] if sock in self._stalled else [sock, self._other[sock]]:
            del self._other[each]
            each.close()

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *exception):
        self._closing = True
        self._thread.join()
        for sock in (self._listener, *self._other):
            sock.close()
