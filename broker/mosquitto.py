"""Mosquitto's settings, password file and access list."""

import base64
import hashlib
import os
from collections.abc import Iterable, Mapping

from broker.access import Account

_ITERATIONS = 101  # Mosquitto's own; the passwords are random, so guessing gains nothing
_MAX_PACKET = 8_000_000  # bytes; the largest message is a plant's drawing of its network


def settings(port: int, bind: str = "127.0.0.1", logins: bool = False, tls: bool = False) -> str:
    """The files that it names lie in the folder that Mosquitto is started in."""
    lines = [
        f"listener {port} {bind}",
        "set_tcp_nodelay true",
        "persistence false",
        f"max_packet_size {_MAX_PACKET}",
        "max_queued_messages 1000",
        "log_dest stderr",
        f"allow_anonymous {str(not logins).lower()}",
    ]
    if logins and hasattr(os, "geteuid") and os.geteuid() == 0:
        lines += ["# If root starts it, it must stay root to read root's keys.", "user root"]
    lines += ["password_file passwords", "acl_file acl"] * logins
    lines += ["certfile server.crt", "keyfile server.key"] * tls
    return "\n".join([*lines, ""])


def relay_settings(host: str, port: int, account: Account, password: str) -> str:
    """Joins this broker to the site's, for the account's topics only."""
    lines = [
        "connection site",
        f"address {host}:{port}",
        "bridge_cafile ../ca.crt",
        f"remote_clientid {os.urandom(10).hex()}",
        f"remote_username {account.username}",
        f"remote_password {password}",
        "cleansession true",
        "notifications false",
        "restart_timeout 1 10",
        *(f"topic {topic} in 0" for topic in account.reads),
        *(f"topic {topic} out 0" for topic in account.writes),
    ]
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
