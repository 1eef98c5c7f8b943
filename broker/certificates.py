"""A site's own certificate authority, and the broker's certificate. All values are PEM text."""

import datetime
import ipaddress
from collections.abc import Iterable

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

_LIFETIME = datetime.timedelta(days=3650)
# A controller without a battery can wake up in 1970, and must still reach its broker.
_VALID_FROM = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)


def new_key() -> str:
    key = ec.generate_private_key(ec.SECP256R1())
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    ).decode()


def authority_certificate(authority_key: str) -> str:
    flags = ("digital_signature", "content_commitment", "key_encipherment", "data_encipherment")
    flags_off = dict.fromkeys((*flags, "key_agreement", "encipher_only", "decipher_only"), False)
    return _certificate(
        "pumpmesh site authority",
        authority_key,
        authority_key,
        x509.BasicConstraints(ca=True, path_length=0),
        x509.KeyUsage(key_cert_sign=True, crl_sign=True, **flags_off),
    )


def server_certificate(server_key: str, authority_key: str, hosts: Iterable[str]) -> str:
    return _certificate(
        "pumpmesh broker",
        server_key,
        authority_key,
        x509.BasicConstraints(ca=False, path_length=None),
        x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]),
        x509.SubjectAlternativeName([_host_name(host) for host in dict.fromkeys(hosts)]),
    )


def _host_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host.encode("idna").decode())


def _load(pem: str) -> ec.EllipticCurvePrivateKey:
    key = serialization.load_pem_private_key(pem.encode(), password=None)
    if not isinstance(key, ec.EllipticCurvePrivateKey):
        raise ValueError("not an elliptic-curve key")
    return key


def _certificate(name: str, key: str, authority_key: str, *extensions: x509.ExtensionType) -> str:
    public, signer = _load(key).public_key(), _load(authority_key)
    issuer = "pumpmesh site authority"
    builder = x509.CertificateBuilder(
        issuer_name=x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, issuer)]),
        subject_name=x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)]),
        public_key=public,
        serial_number=x509.random_serial_number(),
        not_valid_before=_VALID_FROM,
        not_valid_after=datetime.datetime.now(datetime.UTC) + _LIFETIME,
    )
    for extension in (
        *extensions,
        x509.SubjectKeyIdentifier.from_public_key(public),
        x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()),
    ):
        critical = isinstance(extension, x509.BasicConstraints | x509.KeyUsage)
        builder = builder.add_extension(extension, critical)
    return builder.sign(signer, hashes.SHA256()).public_bytes(serialization.Encoding.PEM).decode()
