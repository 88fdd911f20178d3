"""A connection to an MQTT broker, with the credentials of the environment.

It speaks MQTT 3.1.1, and rests on these rules of the standard. tests/sensing/test_mqtt.py holds
Mosquitto and paho to them.

- A clean session ends with its connection [MQTT-3.1.2-6]. So the broker keeps nothing for an absent
  node, and each new connection must subscribe again.
- A subscription at QoS 0 gets every message at QoS 0, which is never resent. The broker may still
  pass on a duplicate that the publisher sent at QoS 1 [MQTT-3.8.4-6].
- The flag RETAIN is set only on a stored message that a new subscription gets [MQTT-3.3.1-8], and
  never on one that is passed on as it is published [MQTT-3.3.1-9].
"""

import os
import secrets
import ssl
import sys
import threading
from collections.abc import Callable, Collection
from pathlib import Path
from types import ModuleType
from typing import Any

from dsst_agents.core.brokers import broker_address
from dsst_agents.errors import InputError
from dsst_agents.runtime.sensing.problems import Problems

VARIABLES = tuple(
    f"DSST_MQTT_{name}" for name in ("USER", "PASSWORD", "PASSWORD_FILE", "CA", "CERT", "KEY")
)
_KEEPALIVE = 5  # seconds; paho gives up a silent broker after twice as long
_RECONNECT = 1, 2  # seconds before the first attempt, and between later ones; paho's grow to 120
_LAST_WORDS = 0.5  # seconds for the last message to leave


def paho() -> ModuleType:
    try:
        import paho.mqtt.client
    except ImportError:
        raise InputError(
            "MQTT needs paho-mqtt; in the project's folder, run `pip install '.[mqtt]'`"
        ) from None
    return paho.mqtt.client


def _setting(name: str) -> str | None:
    """Compose passes on a variable that is not set as an empty one."""
    return os.environ.get(f"DSST_MQTT_{name}") or None


def _password() -> str | None:
    if not (path := _setting("PASSWORD_FILE")):
        return _setting("PASSWORD")
    if _setting("PASSWORD"):
        raise InputError("DSST_MQTT_PASSWORD and DSST_MQTT_PASSWORD_FILE are both set; keep one")
    try:
        return Path(path).read_text("utf-8-sig").rstrip("\r\n")
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", "it is not UTF-8")
        raise InputError(f"cannot read {path}, from DSST_MQTT_PASSWORD_FILE: {cause}") from None


def _tls() -> ssl.SSLContext:
    """Check the broker's certificate and its name, against DSST_MQTT_CA or else the system's."""
    files = "DSST_MQTT_CA"
    try:
        context = ssl.create_default_context(cafile=_setting("CA"))
        if certificate := _setting("CERT"):
            files = "DSST_MQTT_CERT and DSST_MQTT_KEY"
            context.load_cert_chain(certificate, _setting("KEY"), password="")  # never prompt
    except OSError as error:
        raise InputError(f"cannot use {files}: {error.strerror}; give files in PEM") from None
    return context


def new_client(url: str) -> Any:
    """Return a paho client that connects once it is started. Raise InputError for bad settings."""
    library, address = paho(), broker_address(url)
    # Every broker takes a name of up to 23 letters and digits. It drops the older of two alike.
    client = library.Client(library.CallbackAPIVersion.VERSION2, f"dsst{secrets.token_hex(8)}")
    user, password = _setting("USER") or address.user, _password()
    if user:
        client.username_pw_set(user, password)
    elif password is not None:
        raise InputError("MQTT takes no password without a user; set DSST_MQTT_USER")
    if address.tls:
        client.tls_set_context(_tls())
    elif _setting("CA") or _setting("CERT"):
        raise InputError(f"a certificate is set for MQTT, but {url} has no TLS; write mqtts://")
    client.reconnect_delay_set(*_RECONNECT)
    client.connect_async(address.host, address.port, _KEEPALIVE)
    return client


class Broker:
    """Connects in a thread of its own, and again whenever it must. No call waits for the broker."""

    def __init__(
        self,
        url: str,
        problems: Problems,
        topics: Collection[str] = (),
        take: Callable[[bytes, str], None] | None = None,
        will: tuple[str, str] | None = None,
    ) -> None:
        """`take` gets each payload on `topics`. The `will` is published when this process ends."""
        self._url, self._problems, self._will = url, problems, will
        self._topics, self._take = list(topics), take
        self._subject = f"broker for {'readings' if topics else 'output'}"
        self._refused = self._closed = False
        self._gone = threading.Event()
        self._client = client = new_client(url)
        client.on_connect, client.on_connect_fail = self._connected, self._failed
        client.on_disconnect, client.on_subscribe = self._disconnected, self._subscribed
        client.on_message = self._received
        if will:
            client.will_set(*will)
        client.loop_start()

    @property
    def connected(self) -> bool:
        return bool(self._client.is_connected())

    def publish(self, topic: str, text: str) -> None:
        """Publish at QoS 0 and without RETAIN, so that nobody later takes it for the present."""
        if self.connected:
            self._client.publish(topic, text)

    def close(self) -> None:
        """A broker drops the will of a client that says goodbye, so it is published here."""
        if self._will:
            self.publish(*self._will)
        self._closed = True
        connected = self.connected
        self._client.disconnect()
        if connected:  # paho's thread sends what waits, and then the goodbye
            self._gone.wait(_LAST_WORDS)

    def _connected(self, client: Any, _: object, flags: object, reason: Any, __: object) -> None:
        self._refused = reason.is_failure
        if self._refused:
            cure = "check DSST_MQTT_USER and DSST_MQTT_PASSWORD"
            return self._say(f"refuses the connection ({reason}); {cure}")
        self._problems.end(self._subject, f"the broker {self._url} is connected")
        if self._topics:
            client.subscribe([(topic, 0) for topic in self._topics])

    def _subscribed(self, _: object, __: object, mid: int, reasons: Any, ___: object) -> None:
        for topic, reason in zip(self._topics, reasons, strict=False):
            if reason.is_failure:
                self._say(f"refuses the subscription to {topic}")

    def _failed(self, *_: object) -> None:
        self._say(f"cannot be reached ({sys.exception()})")  # paho calls this as it handles it

    def _disconnected(self, *_: object) -> None:
        if self._closed:
            self._gone.set()
        elif not self._refused:
            self._say("has closed the connection, or fallen silent")

    def _received(self, _: object, __: object, message: Any) -> None:
        if self._take and message.topic in self._topics and not message.retain:
            self._take(message.payload, message.topic)

    def _say(self, text: str) -> None:
        self._problems.begin(self._subject, f"the broker {self._url} {text}")
