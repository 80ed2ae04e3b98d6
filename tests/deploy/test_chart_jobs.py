"""What the chart renders for its check before an upgrade, its toolbox and its exports."""

import shutil

import pytest
import yaml

from tests.deploy.tools import CHART, JOBS, Refused, config_of, pod_templates, render, run

KEDA = {"keda": {"enabled": True}}


def test_by_default_there_is_no_job():
    """Tools that apply `helm template` would run a hook at every sync, or as a plain Job."""
    kinds = {"ToolboxCronJob", "Deployment", "Service", "PodDisruptionBudget", "Pod"}
    assert set(render({}, "--is-upgrade")) == kinds | {"NetworkPolicy"}


def test_the_first_releases_values_are_enough():
    """`helm upgrade --reuse-values` gives a chart none of the defaults that it has gained."""
    absent = dict.fromkeys(["paused", "upgradeCheck", "job", "exports", "serviceAccount"])
    absent |= dict.fromkeys(["fullnameOverride", "commonLabels", "minReadySeconds", "serve"])
    absent |= dict.fromkeys(["initContainers", "topologySpreadConstraints"])
    assert render(absent, "--is-upgrade") == render({})


def test_every_pod_carries_its_own_config_and_the_workers_labels_and_annotations():
    values = {"podLabels": {"team": "a"}, "podAnnotations": {"role": "r"}}
    objects = render(JOBS | values | {"config": {"save_interval": "7s"}})
    assert "ConfigMap" not in objects, "An upgrade would change it under the old pods."
    for template in objects["Deployment"]["spec"]["template"], *pod_templates(objects):
        assert "save_interval: 7s" in config_of(template)
        assert template["metadata"]["labels"]["team"] == "a"
        assert template["metadata"]["annotations"]["role"] == "r"


def test_the_check_keeps_the_workers_identity_but_asks_for_no_sidecar():
    annotations = {"iam.amazonaws.com/role": "r", "vault.hashicorp.com/agent-inject": "true"}
    labels = {"team": "a", "sidecar.istio.io/inject": "true"}
    objects = render(JOBS | {"podAnnotations": annotations, "podLabels": labels})
    check = objects["HookJob"]["spec"]["template"]["metadata"]
    del check["annotations"]["streamfdr/config"], check["annotations"]["checksum/inputs"]
    assert check["annotations"] == {"iam.amazonaws.com/role": "r", "linkerd.io/inject": "disabled"}
    assert check["labels"].items() >= {"team": "a", "sidecar.istio.io/inject": "false"}.items()
    workers = objects["Deployment"]["spec"]["template"]
    assert workers["metadata"]["labels"].items() >= labels.items()
    assert [volume["name"] for volume in workers["spec"]["volumes"]] == ["config", "scratch"]


def test_every_job_has_the_workers_secrets_and_network_but_is_not_taken_for_one():
    objects = render(JOBS, "-f", CHART / "examples" / "msk.yaml")
    account, workers = objects["ServiceAccount"], objects["Deployment"]["spec"]["template"]
    assert "eks.amazonaws.com/role-arn" in account["metadata"]["annotations"]
    assert workers["spec"]["serviceAccountName"] == account["metadata"]["name"]
    *egress, to_workers = objects["HookNetworkPolicy"]["spec"]["egress"]
    assert egress == objects["NetworkPolicy"]["spec"]["egress"]
    assert to_workers == {"to": [{"podSelector": objects["Deployment"]["spec"]["selector"]}]}
    (worker,) = workers["spec"]["containers"]
    for template in pod_templates(objects):
        labels, (container,) = template["metadata"]["labels"], template["spec"]["containers"]
        assert template["spec"]["serviceAccountName"] == account["metadata"]["name"]
        assert container["envFrom"] == worker["envFrom"]
        assert all(mount in container["volumeMounts"] for mount in worker["volumeMounts"])
        allowed = objects["NetworkPolicy"]["spec"]["podSelector"]["matchLabels"]
        assert allowed.items() <= labels.items()
        assert not objects["Service"]["spec"]["selector"].items() <= labels.items()


def test_a_pause_stops_the_workers_with_or_without_keda():
    plain = render({"paused": True, "upgradeCheck": {"when": "always"}})
    assert plain["Deployment"]["spec"]["replicas"] == 0
    assert "HookJob" not in plain, "The check would fail for the fault that is being repaired."
    scaled = render(KEDA | {"paused": True})
    annotations = scaled["ScaledObject"]["metadata"]["annotations"]
    assert annotations == {"autoscaling.keda.sh/paused-replicas": "0"}
    assert scaled["Deployment"]["spec"]["replicas"] == 0
    assert "annotations" not in render(KEDA)["ScaledObject"]["metadata"]


def test_the_toolbox_never_runs_by_itself_and_tries_nothing_twice():
    spec = render({})["ToolboxCronJob"]["spec"]
    assert spec["suspend"]
    assert spec["jobTemplate"]["spec"]["backoffLimit"] == 0
    assert spec["jobTemplate"]["spec"]["template"]["spec"]["restartPolicy"] == "Never"
    assert render({"job": {"args": []}}) == render({}), "`--reuse-values` may bring that along."


@pytest.mark.parametrize(
    ("values", "complaint"),
    [
        ({"job": {"args": ["check", "--redis", "redis://:hunter2@new"]}}, "streamfdr-toolbox"),
        ({"exports": {"enabled": True}}, "claimName"),
        ({"exports": {"keep": 0}}, "keep"),
        ({"serviceAccount": {"annotations": {"a": "b"}}}, "serviceAccount.create"),
    ],
)
def test_wrong_values_are_refused(values, complaint):
    with pytest.raises(Refused, match=complaint) as refusal:
        render(values)
    assert "hunter2" not in str(refusal.value)


def test_the_longest_release_name_fits_and_so_does_a_parent_chart(tmp_path):
    shutil.copytree(CHART, tmp_path / "charts" / "streamfdr")
    (tmp_path / "Chart.yaml").write_text("{apiVersion: v2, name: parent, version: 1.0.0}")
    output = run("helm", "template", "r" * 53, tmp_path, "-f-", text=yaml.dump({"streamfdr": JOBS}))
    limits = {"Job": 63, "CronJob": 52}
    jobs = [found for found in yaml.safe_load_all(output) if found and found["kind"] in limits]
    assert len(jobs) == 3
    assert all(len(job["metadata"]["name"]) <= limits[job["kind"]] for job in jobs)
