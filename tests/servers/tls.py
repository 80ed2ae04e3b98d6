"""A throwaway certificate for 127.0.0.1, which is its own authority."""

import subprocess

from tests.servers.programs import program


def make_certificate(folder):
    """Write tls.crt and tls.key in `folder`, unless they are there, and return their paths."""
    certificate, key = folder / "tls.crt", folder / "tls.key"
    if not certificate.exists():
        options = "req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=localhost"
        names = ["-addext", "subjectAltName=IP:127.0.0.1,DNS:localhost"]
        subprocess.run(
            [program("openssl"), *options.split(), *names, "-keyout", key, "-out", certificate],
            check=True,
            capture_output=True,
        )
    return certificate, key
