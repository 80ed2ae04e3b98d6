"""A stand-in for a Kubernetes node: podman runs the API server's pods, on this machine's network.

Like a kubelet it fills in volumes and Secrets, asks the readiness probe, and reports each pod's
state. It has no other probes, no restarts, no `fsGroup` and no network policies.
"""

import base64
import json
import threading
from concurrent.futures import ThreadPoolExecutor

import yaml

from tests.servers.http import get
from tests.servers.process import Server
from tests.servers.programs import program

CORE = "/api/v1/namespaces/default"


class Controllers(Server):
    """Kubernetes's own controllers, which make pods for Deployments and Jobs."""

    def __init__(self, api):
        super().__init__()
        self._api = api

    def _command(self):
        return [
            program("kube-controller-manager"),
            f"--kubeconfig={self._api.kubeconfig}",
            "--controllers=deployment,replicaset,job,serviceaccount,garbagecollector",
            "--leader-elect=false",
            "--secure-port=0",
        ]

    def _ready(self):
        return self._api.call(f"{CORE}/serviceaccounts/default")[0] == 200


class Node:
    """`running` has the pods by name. `ended` lists the component, status and log of the others."""

    def __init__(self, api, podman, folder):
        self.running, self.ended = {}, []
        self._api, self._podman, self._folder = api, podman, folder
        self._seen, self._stopping = set(), threading.Event()

    def __enter__(self):
        self._thread = ThreadPoolExecutor(1)
        self._loop = self._thread.submit(self._run)
        return self

    def __exit__(self, *_):
        self._stopping.set()
        self._thread.shutdown()
        for name in self.running:
            self._podman.run("pod", "rm", "--force", "--time", 0, name)
        self._loop.result()

    def claim(self, name):
        """The folder that stands for a PersistentVolumeClaim."""
        return _open_folder(self._folder / "claims" / name)

    def container(self, name):
        return f"{name}-{self.running[name]['spec']['containers'][0]['name']}"

    def _read(self, path):
        status, text = self._api.call(f"{CORE}/{path}")
        return json.loads(text) if status == 200 else None

    def _run(self):
        while not self._stopping.wait(0.5):
            pods = {pod["metadata"]["name"]: pod for pod in self._read("pods")["items"]}
            for name in self.running.keys() - pods.keys():
                self._end(name)
            for name, pod in pods.items():
                if pod["metadata"]["uid"] not in self._seen:
                    self._seen.add(pod["metadata"]["uid"])
                    self.running[name] = pod
                    self._start(pod)
                if name in self.running:
                    self._report(name)

    def _start(self, pod):
        name, spec = pod["metadata"]["name"], json.loads(json.dumps(pod["spec"]))
        (container,) = spec["containers"]
        # podman 4 refuses ports on the host's network, and the probes name a port.
        for key in "ports", "startupProbe", "livenessProbe", "readinessProbe":
            container.pop(key, None)
        for source in container.pop("envFrom", []):
            secret = self._secret(source["secretRef"]["name"])
            container.setdefault("env", []).extend({"name": k, "value": secret[k]} for k in secret)
        spec["volumes"] = [self._volume(pod, volume) for volume in spec["volumes"]]
        spec |= {"hostNetwork": True, "restartPolicy": "Never"}
        local = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": name}, "spec": spec}
        self._podman("kube", "play", "-", input=yaml.safe_dump(local).encode())

    def _secret(self, name):
        data = self._read(f"secrets/{name}")["data"]
        return {key: base64.b64decode(value).decode() for key, value in data.items()}

    def _volume(self, pod, volume):
        folder, files = _open_folder(self._folder / pod["metadata"]["uid"] / volume["name"]), {}
        match volume:
            case {"persistentVolumeClaim": claim}:
                folder = self.claim(claim["claimName"])
            case {"configMap": source}:
                files = self._read(f"configmaps/{source['name']}")["data"]
            case {"secret": source}:
                files = self._secret(source["secretName"])
        for name, text in files.items():
            (folder / name).write_text(text)
            (folder / name).chmod(0o644)
        return {"name": volume["name"], "hostPath": {"path": str(folder), "type": "Directory"}}

    def _report(self, name):
        (container,) = self.running[name]["spec"]["containers"]
        if self._state(name)["Running"]:
            status = {"phase": "Running"}
            if probe := container.get("readinessProbe"):
                port = container["ports"][0]["containerPort"]
                ready = get(f"http://127.0.0.1:{port}{probe['httpGet']['path']}")[0] == 200
                status["conditions"] = [{"type": "Ready", "status": str(ready)}]
        else:
            status = {"phase": "Failed" if self._end(name) else "Succeeded", "conditions": []}
        self._api.call(f"{CORE}/pods/{name}/status", {"status": status}, "PATCH")

    def _state(self, name):
        return json.loads(self._podman("inspect", self.container(name)))[0]["State"]

    def _end(self, name):
        pod, container = self.running[name], self.container(name)
        self._podman("stop", "--time", pod["spec"]["terminationGracePeriodSeconds"], container)
        status, log = self._state(name)["ExitCode"], self._podman.run("logs", container)
        self._podman("pod", "rm", "--force", name)
        component = pod["spec"]["containers"][0]["name"]
        self.ended.append((component, status, (log.stdout + log.stderr).decode()))
        del self.running[name]
        return status


def _open_folder(path):
    path.mkdir(parents=True, exist_ok=True)
    path.chmod(0o777)
    return path
