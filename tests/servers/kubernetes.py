"""A Kubernetes API server with its etcd. It validates and stores objects; no pod ever starts."""

import json
import secrets
import ssl
from urllib.request import Request

from tests.servers.http import get
from tests.servers.process import Server, free_port
from tests.servers.programs import program
from tests.servers.tls import make_certificate


class Etcd(Server):
    def __init__(self):
        super().__init__()
        self.url, self._peer_url = (f"http://127.0.0.1:{free_port()}" for _ in range(2))

    def _command(self):
        flags = {
            "data-dir": "data",
            "listen-client-urls": self.url,
            "advertise-client-urls": self.url,
            "listen-peer-urls": self._peer_url,
            "initial-advertise-peer-urls": self._peer_url,
            "initial-cluster": f"default={self._peer_url}",
        }
        return [program("etcd"), *(f"--{name}={value}" for name, value in flags.items())]

    def _ready(self):
        return get(f"{self.url}/health")[0] == 200


class ApiServer(Server):
    """`kubeconfig` is a file for clients such as Helm."""

    def __init__(self, etcd):
        super().__init__()
        self._etcd, self._port, self._token = etcd, free_port(), secrets.token_hex(16)
        self.url = f"https://127.0.0.1:{self._port}"
        self._certificate, self._key = make_certificate(self.folder)
        (self.folder / "tokens.csv").write_text(f"{self._token},admin,1,system:masters\n")
        cluster = {"server": self.url, "certificate-authority": str(self._certificate)}
        config = {
            "clusters": [{"name": "test", "cluster": cluster}],
            "users": [{"name": "test", "user": {"token": self._token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
            "current-context": "test",
        }
        self.kubeconfig = self.folder / "kubeconfig"
        self.kubeconfig.touch(0o600)
        self.kubeconfig.write_text(json.dumps(config))

    def call(self, path, body=None, method=None):
        """By default GET, or POST if there is a body. Returns the status and the text."""
        kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
        headers = {"Authorization": f"Bearer {self._token}", "Content-Type": kind}
        data = body and json.dumps(body).encode()
        request = Request(self.url + path, data, headers, method=method)
        return get(request, ssl.create_default_context(cafile=self._certificate))

    def _command(self):
        flags = {
            "etcd-servers": self._etcd.url,
            "bind-address": "127.0.0.1",
            "advertise-address": "127.0.0.1",
            "endpoint-reconciler-type": "none",
            "secure-port": self._port,
            "tls-cert-file": self._certificate,
            "tls-private-key-file": self._key,
            "token-auth-file": "tokens.csv",
            "authorization-mode": "RBAC",
            "service-account-key-file": self._key,
            "service-account-signing-key-file": self._key,
            "service-account-issuer": self.url,
            "service-cluster-ip-range": "10.0.0.0/24",
        }
        return [program("kube-apiserver"), *(f"--{name}={value}" for name, value in flags.items())]

    def _ready(self):
        return self.call("/readyz")[0] == 200
