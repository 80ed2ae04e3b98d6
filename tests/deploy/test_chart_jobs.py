"""What the chart renders for its check before an upgrade, its Job and its exports."""

import shutil

import pytest
import yaml

from tests.deploy.tools import CHART, JOBS, Refused, pod_templates, render, run

REBUILD = {"job": {"args": ["state", "rebuild"]}}
KEDA = {"keda": {"enabled": True}}


def test_by_default_there_is_no_job():
    """Tools that apply `helm template` would run a hook at every sync, or as a plain Job."""
    kinds = {"ConfigMap", "Deployment", "Service", "PodDisruptionBudget", "Pod"}
    assert set(render({}, "--is-upgrade")) == kinds


def test_the_first_releases_values_are_enough():
    """`helm upgrade --reuse-values` gives a chart none of the defaults that it has gained."""
    absent = dict.fromkeys(["paused", "upgradeCheck", "job", "exports", "serviceAccount"])
    assert render(absent, "--is-upgrade") == render({})


def test_the_check_reads_the_new_config_and_the_running_one():
    objects = render(JOBS | {"config": {"save_interval": "7s"}})
    pod = objects["HookJob"]["spec"]["template"]["spec"]
    (container,) = pod["containers"]
    volumes = {volume["name"]: volume for volume in pod["volumes"]}
    mounted = {f"{m['mountPath']}/streamfdr.yaml": m["name"] for m in container["volumeMounts"]}
    new, running = (volumes[mounted[path]]["configMap"]["name"] for path in container["args"])
    assert new == objects["HookConfigMap"]["metadata"]["name"]
    assert running == objects["ConfigMap"]["metadata"]["name"]
    assert objects["HookConfigMap"]["data"] == objects["ConfigMap"]["data"]


def test_the_check_keeps_the_workers_identity_but_asks_for_no_sidecar():
    annotations = {"iam.amazonaws.com/role": "r", "vault.hashicorp.com/agent-inject": "true"}
    labels = {"team": "a", "sidecar.istio.io/inject": "true"}
    objects = render(JOBS | {"podAnnotations": annotations, "podLabels": labels})
    check = objects["HookJob"]["spec"]["template"]["metadata"]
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
    assert (
        objects["HookNetworkPolicy"]["spec"]["egress"] == objects["NetworkPolicy"]["spec"]["egress"]
    )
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
    plain = render(REBUILD | {"paused": True, "upgradeCheck": {"when": "always"}})
    assert plain["Deployment"]["spec"]["replicas"] == 0
    assert "HookJob" not in plain, "The check would fail for the fault that is being repaired."
    scaled = render(REBUILD | KEDA | {"paused": True})
    annotations = scaled["ScaledObject"]["metadata"]["annotations"]
    assert annotations == {"autoscaling.keda.sh/paused-replicas": "0"}
    assert scaled["Deployment"]["spec"]["replicas"] == 0
    assert "annotations" not in render(KEDA)["ScaledObject"]["metadata"]


def test_a_job_is_named_after_its_command_and_only_a_rebuild_is_tried_again():
    audit = {"job": {"args": ["audit", "--partition", 2_000_000]}}
    job, rebuild = render(audit)["Job"], render(REBUILD | {"replicas": 0})["Job"]
    assert job["spec"]["template"]["spec"]["containers"][0]["args"][2] == "2000000"
    assert job["metadata"] == render(audit | {"image": {"tag": "newer"}})["Job"]["metadata"]
    assert job["metadata"]["name"] != rebuild["metadata"]["name"]
    assert job["spec"]["backoffLimit"] == 0 < rebuild["spec"]["backoffLimit"]


@pytest.mark.parametrize(
    ("values", "complaint"),
    [
        (REBUILD, "paused=true"),
        (REBUILD | KEDA | {"replicas": 0}, "paused=true"),
        ({"job": {"args": ["check", "--redis", "redis://:hunter2@new"]}}, "from a Secret"),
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
