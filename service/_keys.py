"""The bearer token and the CURVE keys, in one folder."""

import json
import secrets
from dataclasses import dataclass
from pathlib import Path

import zmq
from zmq.auth.certs import load_certificate

from sparse4d._errors import InputError
from sparse4d._hosts import is_loopback
from sparse4d.service._config import Config
from sparse4d.service._store.files import write_whole

CLIENT_SECRET = "client.key_secret"
_SHORTEST_TOKEN = 16
_REMEDY = "make them with `sparse4d keys FOLDER`"


@dataclass(frozen=True, repr=False)
class Keys:
    token: str
    public: bytes
    secret: bytes
    folder: Path

    @property
    def known_clients(self) -> Path:
        """A folder with the public key of each sender that may push frames."""
        return self.folder / "clients"

    @property
    def client_secret(self) -> Path:
        return self.folder / CLIENT_SECRET


def make_keys(folder: Path) -> None:
    """Write a token, the service's key pair, and one sender's."""
    if folder.exists() and any(folder.iterdir()):
        raise InputError(f"{folder} is not empty, and keys are never overwritten; name a new one")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    (folder / "clients").mkdir()
    write_whole(folder / "token", f"{secrets.token_urlsafe(32)}\n".encode(), mode=0o600)
    write_whole(folder / "server.key_secret", _certificate(*zmq.curve_keypair()), mode=0o600)
    public, secret = zmq.curve_keypair()
    write_whole(folder / CLIENT_SECRET, _certificate(public, secret), mode=0o600)
    write_whole(folder / "clients" / "client.key", _certificate(public))


def _certificate(public: bytes, secret: bytes | None = None) -> bytes:
    # pyzmq's own writer would leave the secret readable by others for a moment.
    text = b'curve\n    public-key = "%s"\n' % public
    return text if secret is None else text + b'    secret-key = "%s"\n' % secret


def load_keys(config: Config) -> Keys | None:
    """Return the configured keys. Only a service on loopback may go without."""
    if (folder := config.keys_dir) is None:
        if is_loopback(config.host):
            return None
        raise InputError(
            f"listening on {config.host} needs keys; {_REMEDY} and pass --keys-dir FOLDER"
        )
    try:
        public, secret = load_certificate(folder / "server.key_secret")
    except (OSError, ValueError):
        secret = None
    if secret is None or not (folder / "clients").is_dir():
        raise InputError(f"{folder} lacks the keys server.key_secret or clients/; {_REMEDY}")
    return Keys(read_token(folder), public, secret, folder)


def read_token(folder: Path) -> str:
    try:
        raw = (folder / "token").read_bytes()
        token = raw.decode(json.detect_encoding(raw)).strip()
    except (OSError, ValueError):
        token = ""
    if len(token) < _SHORTEST_TOKEN or not (token.isascii() and token.isprintable()):
        raise InputError(
            f"{folder / 'token'} must hold {_SHORTEST_TOKEN} or more ASCII characters; "
            f"copy the service's keys, or {_REMEDY}"
        )
    return token
