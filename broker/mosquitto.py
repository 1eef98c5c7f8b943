"""Mosquitto's settings, password file and access list."""

import base64
import hashlib
import os
from collections.abc import Iterable, Mapping

from broker.access import Account

_ITERATIONS = 101  # Mosquitto's own; the passwords are random, so guessing gains nothing
_MAX_PACKET = 8_000_000  # bytes; the largest message is a plant's drawing of its network


def settings(port: int, bind: str = "127.0.0.1", folder: str | None = None) -> str:
    """With a `folder` of certificates and passwords: TLS, and no anonymous access."""
    lines = [
        f"listener {port} {bind}",
        "set_tcp_nodelay true",
        "persistence false",
        f"max_packet_size {_MAX_PACKET}",
        "max_queued_messages 1000",
        "log_dest stderr",
    ]
    if folder is None:
        return "\n".join([*lines, "allow_anonymous true", ""])
    files = {
        "password_file": "passwords",
        "acl_file": "acl",
        "certfile": "server.crt",
        "keyfile": "server.key",
    }
    lines += ["allow_anonymous false", *(f"{key} {folder}/{name}" for key, name in files.items())]
    return "\n".join([*lines, ""])


def access_list(accounts: Iterable[Account]) -> str:
    lines = []
    for account in accounts:
        lines.append(f"user {account.username}")
        lines += [f"topic read {topic}" for topic in account.reads]
        lines += [f"topic write {topic}" for topic in account.writes]
        lines.append("")
    return "\n".join(lines)


def password_file(passwords: Mapping[str, str]) -> str:
    lines = []
    for username, password in passwords.items():
        salt = os.urandom(12)
        digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _ITERATIONS)
        encoded = "$".join(base64.b64encode(part).decode() for part in (salt, digest))
        lines.append(f"{username}:$7${_ITERATIONS}${encoded}\n")
    return "".join(lines)
