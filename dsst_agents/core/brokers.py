"""The address of an MQTT broker."""

from typing import NamedTuple
from urllib.parse import unquote, urlsplit

_PORTS = {"mqtt": 1883, "mqtts": 8883}  # as registered with IANA


class BrokerAddress(NamedTuple):
    host: str
    port: int
    tls: bool
    user: str


def broker_address(url: str) -> BrokerAddress:
    """Read mqtt://HOST[:PORT] or mqtts://HOST[:PORT]. The ValueError never shows a password.

    >>> broker_address("mqtts://anna@broker.example")
    BrokerAddress(host='broker.example', port=8883, tls=True, user='anna')
    """
    if ":" in url.split("://", 1)[-1].rpartition("@")[0]:
        raise ValueError(
            "a password does not belong in the address, which is copied into every recording; "
            "put it in DSST_MQTT_PASSWORD, or name its file in DSST_MQTT_PASSWORD_FILE"
        )
    try:
        parts = urlsplit(url.strip())
        host, port = parts.hostname or "", parts.port
        plain = parts.path in ("", "/") and not (parts.query or parts.fragment)
        if parts.scheme in _PORTS and host.encode("idna") and plain and port != 0:
            user = unquote(parts.username or "")
            return BrokerAddress(host, port or _PORTS[parts.scheme], parts.scheme == "mqtts", user)
    except ValueError:
        pass
    raise ValueError("write the broker as mqtt://HOST:1883, or as mqtts://HOST:8883 for TLS")
