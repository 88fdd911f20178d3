"""Ed25519 signatures, with which a node's sample can pass through nodes that may lie.

Each node has a secret key of its own, and every node's public key. A signature also covers the
design and the run, so nothing that was signed for another one is accepted.
"""

import os
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from nacl.bindings import crypto_sign, crypto_sign_open, crypto_sign_seed_keypair
from nacl.exceptions import BadSignatureError

KEY_BYTES = 32  # of a secret key, and of a public one
SIGNATURE_BYTES = 64
_PURPOSE = b"dsst sample 1"  # so that these signatures can never pass for any other kind
# Checks that are remembered, for each node. The nodes of a simulation meet the same sample within
# as many ticks as it takes to cross the network, and need not all check it.
_REMEMBERED = 64


class Keys(NamedTuple):
    """What one node holds."""

    secret: bytes
    public: tuple[bytes, ...]  # by node, from 0


def new_keys(nodes: int) -> list[Keys]:
    """Make fresh keys for each node of a network."""
    secrets = [os.urandom(KEY_BYTES) for _ in range(nodes)]
    public = tuple(map(public_key, secrets))
    return [Keys(secret, public) for secret in secrets]


def public_key(secret: bytes) -> bytes:
    return crypto_sign_seed_keypair(secret)[0]


class Verifier:
    """Checks the signatures of one run of one design."""

    def __init__(self, public: Sequence[bytes], fingerprint: bytes, epoch: int) -> None:
        self._public = public
        self.context = _PURPOSE + fingerprint + epoch.to_bytes(4, "little")
        self.is_signed_by = lru_cache(_REMEMBERED * len(public))(self._is_signed_by)

    def _is_signed_by(self, node: int, signed: bytes) -> bool:
        """Say whether `signed` is what that node's `Signer.sign` returned."""
        signature, text = signed[:SIGNATURE_BYTES], signed[SIGNATURE_BYTES:]
        try:
            crypto_sign_open(signature + self.context + text, self._public[node])
        except BadSignatureError:
            return False
        return True


_verifier = lru_cache(1)(Verifier)  # the nodes of a simulation share one


class Signer:
    """Signs as one node, in one run of one design, and checks what the others have signed."""

    def __init__(self, keys: Keys, node: int, fingerprint: bytes, epoch: int) -> None:
        self.node = node
        self._secret = crypto_sign_seed_keypair(keys.secret)[1]
        verifier = _verifier(keys.public, fingerprint, epoch)
        self._context, self.is_signed_by = verifier.context, verifier.is_signed_by

    def sign(self, text: bytes) -> bytes:
        """Return the signature, followed by `text`."""
        return crypto_sign(self._context + text, self._secret)[:SIGNATURE_BYTES] + text
