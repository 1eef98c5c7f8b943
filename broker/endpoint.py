"""Where a broker is, and how to prove who is calling. Secrets stay in files or the environment."""

import ipaddress
import os
import ssl
from pathlib import Path
from urllib.parse import urlsplit

from pydantic import BaseModel, ConfigDict, field_validator

from broker.link import BrokerError

_PORTS = {"mqtt": 1883, "mqtts": 8883}


def split_url(url: str) -> tuple[str, int, bool]:
    """Host, port, and whether it uses TLS."""
    if "@" in url:  # and so the URL is never repeated
        raise ValueError(
            "a broker URL must not hold a user name or password. "
            "Set PUMPMESH_USERNAME, and PUMPMESH_PASSWORD_FILE or PUMPMESH_PASSWORD."
        )
    try:
        parts = urlsplit(url)
        if parts.hostname and parts.path in ("", "/") and not parts.query:
            parts.hostname.encode("idna")
            return parts.hostname, parts.port or _PORTS[parts.scheme], parts.scheme == "mqtts"
    except (ValueError, KeyError):
        pass
    raise ValueError(f'"{url}" is not a broker URL. Write mqtt://host:port or mqtts://host:port.')


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


class Endpoint(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", hide_input_in_errors=True)

    url: str
    username: str | None = None
    password_file: Path | None = None
    ca_file: Path | None = None  # without one, the system's authorities are trusted

    @field_validator("url")
    @classmethod
    def _is_a_url(cls, url: str) -> str:
        split_url(url)
        return url

    @classmethod
    def from_environment(cls, url: str) -> "Endpoint":
        def path(variable: str) -> Path | None:
            value = os.environ.get(variable)
            return Path(value).absolute() if value else None

        return cls(
            url=url,
            username=os.environ.get("PUMPMESH_USERNAME") or None,
            password_file=path("PUMPMESH_PASSWORD_FILE"),
            ca_file=path("PUMPMESH_CA_FILE"),
        )

    def relative_to(self, folder: Path) -> "Endpoint":
        """With its relative paths taken from that folder."""
        files = {"password_file": self.password_file, "ca_file": self.ca_file}
        return self.model_copy(update={key: folder / file for key, file in files.items() if file})

    def password(self) -> str | None:
        if self.password_file is None:
            return os.environ.get("PUMPMESH_PASSWORD")
        try:
            return self.password_file.read_text(encoding="utf-8-sig").strip()
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", None) or "it is not UTF-8 text"
            raise BrokerError(f"{self.password_file}: cannot read the password: {cause}.") from None

    def tls(self) -> ssl.SSLContext | None:
        if not split_url(self.url)[2]:
            return None
        try:
            return ssl.create_default_context(cafile=self.ca_file)
        except OSError as error:
            cause = "it holds none" if isinstance(error, ssl.SSLError) else error.strerror
            raise BrokerError(f"{self.ca_file}: cannot read a certificate: {cause}.") from None
