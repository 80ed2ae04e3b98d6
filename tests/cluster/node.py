"""A real one-node Kubernetes. It must run inside namespaces that `machine.furnish` has prepared.

It has no kube-proxy, so only headless Services work, and nothing enforces network policies.
"""

import json
import os
import resource
import socket
import subprocess
from contextlib import ExitStack, contextmanager

from tests.cluster import machine
from tests.cluster.image import PAUSE
from tests.cluster.machine import ADDRESS, BRIDGE, NODE, SUBNET
from tests.servers import Process, program
from tests.servers.kubernetes import ApiServer, Etcd
from tests.servers.programs import unpacked

PATIENCE = 600  # seconds; only a failing run waits it out
SOCKET = "/run/containerd/containerd.sock"
PROGRAMS = ["etcd", "kube-apiserver", "kube-controller-manager", "kube-scheduler", "kubelet"]
PROGRAMS += ["coredns", "kubectl", "helm"]


def fetch():
    """The cluster's network leads nowhere, so this comes first."""
    for name in PROGRAMS:
        program(name)
    return unpacked("containerd") / "usr", unpacked("containernetworking-plugins") / "usr/lib/cni"


class _ApiServer(ApiServer):
    def _command(self):
        return [*super()._command(), "--kubelet-preferred-address-types=InternalIP"]


class _Etcd(Etcd):
    def _command(self):
        return [*super()._command(), "--unsafe-no-fsync"]


def ctr(*words):
    command = [fetch()[0] / "bin/ctr", "--namespace", "k8s.io", *words]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


@contextmanager
def cluster(folder):
    """Yields the API server, once the node is ready and has the images in `folder`."""
    with ExitStack() as started:

        def start(name, *command, **options):
            return started.enter_context(Process(command, folder / f"{name}.log", **options))

        runtime = fetch()[0]
        path = f"{runtime / 'bin'}:{runtime / 'sbin'}:{os.environ['PATH']}"
        containerd = start(
            "containerd", "containerd", "-c", _containerd(folder), env=os.environ | {"PATH": path}
        )
        api = started.enter_context(_ApiServer(started.enter_context(_Etcd())))
        client = [f"--kubeconfig={api.kubeconfig}", "--leader-elect=false", "--secure-port=0"]
        plugins = f"--flex-volume-plugin-dir={folder / 'plugins'}"
        start("controllers", program("kube-controller-manager"), *client, plugins)
        start("scheduler", program("kube-scheduler"), *client)
        dns = start("dns", program("coredns"), "-conf", _corefile(folder, api))
        containerd.wait_until(lambda: os.path.exists(SOCKET), "containerd listened", PATIENCE)
        for archive in folder.glob("*.tar"):
            ctr("images", "import", archive)
            archive.unlink()

        machine.require_read_only_sysctls()
        flags = [f"--config={_kubelet(folder)}", client[0], f"--node-ip={ADDRESS}"]
        kubelet = start("kubelet", program("kubelet"), *flags)
        kubelet.wait_until(lambda: _is_ready(api), "the node was ready", PATIENCE)
        dns.wait_until(_resolves, "it answered", PATIENCE)
        yield api


def _is_ready(api):
    status, text = api.call(f"/api/v1/nodes/{NODE}")
    node = json.loads(text) if status == 200 else None
    return (
        node
        and not node["spec"].get("taints")
        and api.call("/api/v1/namespaces/default/serviceaccounts/default")[0] == 200
    )


def _resolves():
    with socket.socket() as probe:
        return probe.connect_ex((ADDRESS, 53)) == 0


def _containerd(folder):
    addresses = {"type": "host-local", "subnet": SUBNET, "gateway": ADDRESS}
    bridge = {"type": "bridge", "bridge": BRIDGE, "ipam": addresses}
    (folder / "cni").mkdir()
    network = {"cniVersion": "1.0.0", "name": "pods", "plugins": [bridge]}
    (folder / "cni" / "pods.conflist").write_text(json.dumps(network))
    (config := folder / "containerd.toml").write_text(f"""
        version = 2
        disabled_plugins = ["io.containerd.internal.v1.opt"]  # it would write to /opt
        [plugins."io.containerd.grpc.v1.cri"]
        sandbox_image = "{PAUSE}"
        cni.bin_dir = "{fetch()[1]}"
        cni.conf_dir = "{folder / "cni"}"
        # A sandbox may forbid these, or lack them.
        restrict_oom_score_adj = true
        disable_apparmor = true
        disable_hugetlb_controller = true
    """)
    return config


def _corefile(folder, api):
    (config := folder / "Corefile").write_text(f"""
        .:53 {{
            bind {ADDRESS}
            kubernetes cluster.local {{
                kubeconfig {api.kubeconfig} test
            }}
        }}
    """)
    with config.open("a") as file:  # where a cluster would ask the internet
        file.write(f"svc:53 {{\n bind {ADDRESS}\n template ANY ANY {{\n rcode NXDOMAIN\n }}\n}}\n")
    return config


def _kubelet(folder):
    never = ["memory.available", "nodefs.available", "nodefs.inodesFree", "imagefs.available"]
    settings = {
        "kind": "KubeletConfiguration",
        "apiVersion": "kubelet.config.k8s.io/v1beta1",
        "containerRuntimeEndpoint": f"unix://{SOCKET}",
        "volumePluginDir": str(folder / "plugins"),
        # Its port has no login, and only this network can reach it.
        "address": ADDRESS,
        "authentication": {"anonymous": {"enabled": True}, "webhook": {"enabled": False}},
        "authorization": {"mode": "AlwaysAllow"},
        "clusterDNS": [ADDRESS],
        "clusterDomain": "cluster.local",
        "resolvConf": "",
        "makeIPTablesUtilChains": False,
        "hairpinMode": "none",
        # The machine is not the node's to manage.
        "cgroupsPerQOS": False,
        "failCgroupV1": False,
        "failSwapOn": False,
        "enforceNodeAllocatable": [],
        "evictionHard": dict.fromkeys(never, "0%"),
        "imageGCHighThresholdPercent": 100,
        "oomScoreAdj": 0,
        "maxOpenFiles": resource.getrlimit(resource.RLIMIT_NOFILE)[1],
    }
    (config := folder / "kubelet.json").write_text(json.dumps(settings))
    return config
