"""Passwords and certificates, made when first asked for and kept in one folder."""

import base64
import hashlib
import ipaddress
import secrets
import subprocess
from collections.abc import Sequence
from pathlib import Path

from fleetvpp.deploy.local.plant_name import fingerprint
from fleetvpp.deploy.local.run_folder import write_whole
from fleetvpp.tables.errors import InputError

PRIVATE = 0o600
VALID_DAYS = "3650"
# Mosquitto's own figure. The passwords are 144 random bits, which no stretching would improve.
_HASH_ROUNDS = 101
_NEW_KEY = ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes", "-days", VALID_DAYS)


class Credentials:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)

    def password(self, login: str) -> str:
        path = self._folder / f"{login}.password"
        if not (path.exists() and path.read_text(encoding="utf-8").strip()):
            write_whole(path, secrets.token_hex(18), PRIVATE)
        return path.read_text(encoding="utf-8").strip()

    def mosquitto_line(self, login: str) -> str:
        """As mosquitto_passwd writes it, which would show the password in the process list."""
        salt = secrets.token_bytes(12)
        hashed = hashlib.pbkdf2_hmac("sha512", self.password(login).encode(), salt, _HASH_ROUNDS)
        encoded = "$".join(base64.b64encode(part).decode() for part in (salt, hashed))
        return f"{login}:$7${_HASH_ROUNDS}${encoded}\n"

    def authority(self) -> str:
        """Its certificate."""
        usage = ("basicConstraints=critical,CA:TRUE", "keyUsage=critical,keyCertSign")
        return self._certificate(self._folder / "authority", "fleetvpp plant authority", usage)[0]

    def certificate(self, login: str, hosts: Sequence[str] = ()) -> tuple[str, str]:
        """A certificate and its key: a server's if it has `hosts`, and otherwise a client's."""
        extensions = ["basicConstraints=critical,CA:FALSE"]
        if hosts:
            names = ",".join(f"{'IP' if _is_address(host) else 'DNS'}:{host}" for host in hosts)
            extensions += ["extendedKeyUsage=serverAuth", f"subjectAltName={names}"]
        else:
            extensions += ["extendedKeyUsage=clientAuth"]
        # A new authority or another host makes another name, and so a new certificate.
        stem = self._folder / f"{login}.{fingerprint(self.authority(), *hosts)}"
        signer = ("-CA", str(self._folder / "authority.crt"), "-CAkey", str(self._folder / "authority.key"))
        return self._certificate(stem, login, extensions, signer)

    def _certificate(
        self, stem: Path, subject: str, extensions: Sequence[str], signer: Sequence[str] = ()
    ) -> tuple[str, str]:
        certificate, key = Path(f"{stem}.crt"), Path(f"{stem}.key")
        if not (certificate.exists() and key.exists()):
            certificate.unlink(missing_ok=True)
            command = ["openssl", "req", "-x509", "-config", "/dev/null", *_NEW_KEY, *signer]
            command += ["-subj", f"/CN={subject}", "-keyout", str(key)]
            command += [word for extension in extensions for word in ("-addext", extension)]
            done = subprocess.run(command, capture_output=True, text=True)
            if done.returncode:
                raise InputError(f"openssl could not make a certificate for {subject}: {done.stderr.strip()}")
            write_whole(certificate, done.stdout)
        return certificate.read_text(encoding="utf-8"), key.read_text(encoding="utf-8")


def _is_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True
