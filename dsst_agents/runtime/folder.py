"""Read a role's folder of a deployment, which holds its name, its keys and its peers' addresses."""

import json
import os
import re
import sys
from dataclasses import dataclass
from pathlib import Path

from dsst_agents.errors import InputError
from dsst_agents.protocol.roles import RoleSettings
from dsst_agents.protocol.signing import KEY_BYTES, Keys, public_key

ROLE_FORMAT = 1
SENSING_FORMAT = 2  # without a plant, for which a release that reads only 1 would wait
ROLE_FILE, KEY_FILE = "role.json", "secret.key"
# Under `security.signed`, a node also has its Ed25519 key, and every node's public one.
SIGNING_FILE, SIGNERS_FILE = "signing.key", "signers.pub"
PLUGINS = "plugins"  # a folder with the modules that the scenario names


@dataclass(frozen=True, repr=False)  # no repr, so that the secret cannot reach a log
class Role:
    """The identity of one process (a node, the plant, the monitor or a client), and its peers."""

    name: str
    folder: Path
    secret: bytes
    keys: dict[str, str]  # public keys by role, including this role's own
    addresses: dict[str, str]  # host:port, by role
    listen: str  # host:port
    admits: list[str]  # the roles that may connect to this one
    settings: RoleSettings

    def read(self, name: str) -> bytes:
        return _read(self.folder / name)


def split_address(address: str) -> tuple[str, int]:
    """Split HOST:PORT. An IPv6 host loses its brackets."""
    pattern = r"(?:\[([0-9a-fA-F:.]+)\]|([\w-]{1,63}(?:\.[\w-]{1,63})*\.?)):(\d{1,5})"
    found = re.fullmatch(pattern, address, re.ASCII)
    if not found or not 0 < int(found[3]) < 65536:
        raise InputError(f"{address!r} is not an address; write HOST:PORT, as in 10.0.0.5:7000")
    return found[1] or found[2], int(found[3])


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(
            f"cannot read {path}: {error.strerror}; a role needs its own folder of a deployment"
        ) from error


def _require_private(path: Path) -> None:
    if os.name == "posix" and path.stat().st_mode & 0o077:
        raise InputError(f"{path} is open to other users; run `chmod 600` on it")


def load_keys(role: Role, node: int, nodes: int) -> Keys:
    """Read the keys with which `node` (from 0) signs its samples, and checks the others'."""
    secret = _read_keys(role.folder / SIGNING_FILE, 1)[0]
    _require_private(role.folder / SIGNING_FILE)
    public = _read_keys(role.folder / SIGNERS_FILE, nodes)
    if public_key(secret) != public[node]:
        raise InputError(
            f"{role.folder / SIGNING_FILE} is not the key of {role.name}; "
            "give every role its own folder from the same deployment"
        )
    return Keys(secret, public)


def _read_keys(path: Path, count: int) -> tuple[bytes, ...]:
    """Each key is a line of hexadecimal digits."""
    lines = _read(path).split()
    pattern = rb"[0-9a-f]{%d}" % (2 * KEY_BYTES)
    if len(lines) != count or not all(re.fullmatch(pattern, line) for line in lines):
        raise InputError(f"{path} is damaged; make the deployment again")
    return tuple(bytes.fromhex(line.decode()) for line in lines)


def load_role(folder: str | os.PathLike[str], listen: str | None = None) -> Role:
    """Read a role's folder, and make the plug-ins in it importable."""
    folder = Path(folder)
    text, secret = _read(folder / ROLE_FILE), _read(folder / KEY_FILE).strip()
    if not re.fullmatch(rb"[-0-9a-zA-Z.:+=^!/*?&<>()\[\]{}@%$#]{40}", secret):  # Z85
        raise InputError(f"{folder / KEY_FILE} is not a key; make the deployment again")
    _require_private(folder / KEY_FILE)
    if (folder / PLUGINS).is_dir():
        sys.path.append(str(folder.resolve() / PLUGINS))
    try:
        fields = json.loads(text)
        if (version := fields.pop("format")) in (ROLE_FORMAT, SENSING_FORMAT):
            fields["listen"] = listen or fields["listen"]
            return Role(folder=folder, secret=secret, **fields)
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{folder / ROLE_FILE} is damaged; make the deployment again") from None
    raise InputError(
        f"{folder / ROLE_FILE} has format {version}, and this release reads up to "
        f"{SENSING_FORMAT}; make the deployment again with this release"
    )
