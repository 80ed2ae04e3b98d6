"""A real API server accepts the chart. No controller runs, so no pod starts."""

import json
import uuid

import pytest

from tests.deploy.tools import CHART, JOBS, Refused, pod_templates, render, run
from tests.servers import wait_until
from tests.servers.kubernetes import ApiServer, Etcd

pytestmark = pytest.mark.servers

SWITCHES = ["serviceMonitor", "prometheusRule", "dashboard", "networkPolicy", "keda"]
EVERYTHING = {switch: {"enabled": True} for switch in SWITCHES}
OPERATORS_KINDS = {
    "ServiceMonitor": "monitoring.coreos.com/v1",
    "PrometheusRule": "monitoring.coreos.com/v1",
    "ScaledObject": "keda.sh/v1alpha1",
}


@pytest.fixture(scope="module")
def api():
    with Etcd() as etcd, ApiServer(etcd) as server:
        for kind, api_version in OPERATORS_KINDS.items():
            define(server, kind, api_version)
        yield server


def define(api, kind, api_version):
    """A stand-in for an operator's definition. It takes any fields, so only metadata is checked."""
    (group, version), plural = api_version.split("/"), f"{kind.lower()}s"
    schema = {"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": True}}
    spec = {
        "group": group,
        "scope": "Namespaced",
        "names": {"kind": kind, "plural": plural},
        "versions": [{"name": version, "served": True, "storage": True, "schema": schema}],
    }
    path = "/apis/apiextensions.k8s.io/v1/customresourcedefinitions"
    create(api, path, {"metadata": {"name": f"{plural}.{group}"}, "spec": spec})
    wait_until(lambda: api.call(f"/apis/{api_version}/{plural}")[0] == 200, f"the kind {kind}")
    # Helm finds kinds through these lists, which are filled in later.
    wait_until(
        lambda: api_version in api.call("/apis")[1] and kind in api.call(f"/apis/{api_version}")[1],
        f"{kind} to be listed",
    )


def create(api, path, body):
    status, text = api.call(path, body)
    assert status == 201, text


@pytest.fixture
def namespace(api):
    """Create a namespace that admits only pods that meet the `restricted` security standard."""
    name = f"test-{uuid.uuid4().hex[:8]}"
    labels = {"pod-security.kubernetes.io/enforce": "restricted"}
    create(api, "/api/v1/namespaces", {"metadata": {"name": name, "labels": labels}})
    create(api, f"/api/v1/namespaces/{name}/serviceaccounts", {"metadata": {"name": "default"}})
    return name


@pytest.fixture
def helm(api, namespace):
    def call(verb, values, *options):
        where = {"KUBECONFIG": str(api.kubeconfig), "KUBECACHEDIR": str(api.folder / "cache")}
        arguments = [verb, "streamfdr", CHART, "--namespace", namespace, *options, "-f-"]
        return run("helm", *arguments, text=json.dumps(values), **where)

    return call


@pytest.fixture
def stored(api, namespace):
    def fetch(api_version, plural, name="streamfdr"):
        status, text = api.call(f"/apis/{api_version}/namespaces/{namespace}/{plural}/{name}")
        assert status in (200, 404), text
        return json.loads(text) if status == 200 else None

    return fetch


@pytest.mark.parametrize("steps", [({}, EVERYTHING), (EVERYTHING, {})], ids=["on", "off"])
def test_install_and_upgrade_with_every_switch(steps, helm, stored):
    for verb, values in zip(["install", "upgrade"], steps, strict=True):
        # Given no values at all, an upgrade would keep the last ones.
        assert "STATUS: deployed" in helm(verb, values or {"logLevel": "info"})
        assert stored("apps/v1", "deployments")
        assert stored("policy/v1", "poddisruptionbudgets")
        extras = [stored(version, f"{kind.lower()}s") for kind, version in OPERATORS_KINDS.items()]
        assert [bool(extra) for extra in extras] == [bool(values)] * 3
        network = stored("networking.k8s.io/v1", "networkpolicies")["spec"]
        assert network["policyTypes"] == ["Ingress", "Egress"][: 1 + bool(values)]


@pytest.mark.parametrize("example", ["strimzi", "managed", "msk"])
def test_an_example_installs_and_a_new_config_rolls_its_pods(example, helm, stored):
    options = ["-f", CHART / "examples" / f"{example}.yaml"]
    helm("install", {}, *options)
    before = stored("apps/v1", "deployments")["spec"]["template"]
    helm("upgrade", {"config": {"save_interval": "5s"}}, *options)
    assert stored("apps/v1", "deployments")["spec"]["template"] != before


@pytest.mark.parametrize(
    "change",
    [
        {"config": {"save_interval": "6s"}, "networkPolicy": {"enabled": True}},
        {"image": {"tag": "newer"}},
        {"env": [{"name": "REDIS_URL", "value": "redis://other"}]},
    ],
    ids=["config", "image", "variable"],
)
def test_a_change_under_ready_workers_waits_for_the_check(change, api, namespace, helm, stored):
    helm("install", {})
    set_ready(api, namespace)
    before = stored("apps/v1", "deployments")["spec"]
    with pytest.raises(Refused, match="pre-upgrade"):  # nothing here runs the Job
        helm("upgrade", change, "--timeout", "1s")
    assert stored("apps/v1", "deployments")["spec"] == before
    hook = stored("batch/v1", "jobs", "streamfdr-upgrade-check")["metadata"]
    assert "pre-rollback" in hook["annotations"]["helm.sh/hook"]
    assert [owner["kind"] for owner in hook["ownerReferences"]] == ["Service"]


def test_other_upgrades_do_not_wait_for_it(api, namespace, helm, stored):
    def upgrade(interval, **values):
        helm("upgrade", {"config": {"save_interval": interval}} | values, "--timeout", "1s")

    helm("install", {})
    upgrade("2s")  # no worker is ready
    set_ready(api, namespace)
    upgrade("2s", replicas=3)
    upgrade("3s", paused=True)
    upgrade("4s", upgradeCheck={"when": "never"})
    upgrade("5s", serviceAccount={"create": True})  # the hook could not have used it yet
    assert not stored("batch/v1", "jobs", "streamfdr-upgrade-check")


def set_ready(api, namespace):
    path = f"/apis/apps/v1/namespaces/{namespace}/deployments/streamfdr/status"
    assert api.call(path, {"status": {"replicas": 2, "readyReplicas": 2}}, "PATCH")[0] == 200


def test_the_server_takes_the_jobs_and_a_pause(helm, stored):
    helm("install", JOBS | {"upgradeCheck": {}})
    assert not stored("batch/v1", "cronjobs", "streamfdr-export")["spec"]["suspend"]
    helm("upgrade", {"paused": True}, "--reuse-values")
    assert stored("apps/v1", "deployments")["spec"]["replicas"] == 0
    assert stored("batch/v1", "cronjobs", "streamfdr-export")["spec"]["suspend"]


@pytest.mark.parametrize("replicas", [0, 3])
def test_a_pause_and_its_end_work_after_scaling_by_hand(replicas, api, namespace, helm, stored):
    helm("install", {})
    scale = f"/apis/apps/v1/namespaces/{namespace}/deployments/streamfdr/scale"
    assert api.call(scale, {"spec": {"replicas": replicas}}, "PATCH")[0] == 200
    helm("upgrade", {"paused": True})
    workers = stored("apps/v1", "deployments")
    assert not workers or workers["spec"]["replicas"] == 0
    helm("upgrade", {"paused": False})
    assert stored("apps/v1", "deployments")["spec"]["replicas"] == 2


def test_a_pause_starts_no_worker_and_leaves_running_ones_to_keda(api, namespace, helm, stored):
    def replicas_after(verb, paused):
        helm(verb, {"keda": {"enabled": True}, "paused": paused})
        return stored("apps/v1", "deployments")["spec"]["replicas"]

    assert replicas_after("install", paused=True) == 0
    assert replicas_after("upgrade", paused=True) == 0
    assert replicas_after("upgrade", paused=False) == 1
    scale = f"/apis/apps/v1/namespaces/{namespace}/deployments/streamfdr/scale"
    assert api.call(scale, {"spec": {"replicas": 3}}, "PATCH")[0] == 200
    assert replicas_after("upgrade", paused=True) == 3


def test_the_server_refuses_a_misspelt_field(helm):
    with pytest.raises(Refused, match="nodeAfinity"):
        helm("install", {"affinity": {"nodeAfinity": {"x": 1}}})


def test_the_pods_meet_the_restricted_security_standard(api, namespace):
    path = f"/api/v1/namespaces/{namespace}/pods?dryRun=All&fieldValidation=Strict"

    def worker(values):
        spec = render(values)["Deployment"]["spec"]["template"]["spec"]
        return {"metadata": {"name": "worker"}, "spec": spec}

    create(api, path, worker({}))
    create(api, path, render({}, "--namespace", namespace)["Pod"])
    for template in pod_templates(render(JOBS)):
        create(api, path, template | {"metadata": template["metadata"] | {"name": "task"}})
    status, text = api.call(path, worker({"podSecurityContext": {"runAsUser": 0}}))
    assert status == 403
    assert "PodSecurity" in text
