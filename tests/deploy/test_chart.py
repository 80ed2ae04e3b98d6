"""What the chart renders, and what it refuses."""

import json
import re

import pytest
import yaml

from streamfdr.config.load import parse
from tests.deploy.tools import (
    CHART,
    DASHBOARD,
    JOBS,
    ROOT,
    RULES,
    Refused,
    config_of,
    pod_templates,
    render,
    run,
)

POLICY = {"input": "in", "output": "out", "procedure": "saffron"}


def settings_of(objects):
    secrets = {"KAFKA_USERNAME": "user", "KAFKA_PASSWORD": "word", "REDIS_URL": "redis://redis"}
    secrets |= dict.fromkeys(["REDIS_PASSWORD", "SENTINEL_PASSWORD", "REGISTRY_PASSWORD"], "word")
    return parse(config_of(objects["Deployment"]["spec"]["template"]), secrets)


def test_the_chart_passes_lint():
    assert "0 chart(s) failed" in run("helm", "lint", "--strict", CHART)


@pytest.mark.parametrize(
    ("example", "policy"), [("strimzi", "checkout"), ("managed", "experiments"), ("msk", "orders")]
)
def test_an_example_gives_a_valid_config_with_only_its_own_policy(example, policy):
    objects = render({}, "-f", CHART / "examples" / f"{example}.yaml")
    assert list(settings_of(objects).policies) == [policy]


def test_the_defaults_give_a_valid_config():
    settings = settings_of(render({}))
    assert settings.http == ("0.0.0.0", 9464)
    assert [(p.input, p.output) for p in settings.policies.values()] == [
        ("hypotheses", "decisions")
    ]


def test_the_manuals_values_give_a_valid_config():
    manual = (ROOT / "docs" / "how-to/deploy.md").read_text()
    values = yaml.safe_load(re.search(r"(?s)```yaml\n(image:.*?)```", manual)[1])
    assert list(settings_of(render(values)).policies) == ["checkout"]


def test_numbers_come_through_helm_unchanged():
    """Helm reads every number as a float, and a changed digit would hold the partitions."""
    policy = POLICY | {"alpha": 0.1 / 3, "dedup_window": 10**7, "params": {"w0": 1e-7}}
    kafka = {"queued.max.messages.kbytes": 2_000_000}
    settings = settings_of(render({"config": {"kafka": kafka, "policies": {"p": policy}}}))
    rules = settings.policies["p"].rules
    assert rules.alpha == 0.1 / 3
    assert rules.dedup_window == 10**7
    assert rules.params["w0"] == 1e-7
    assert settings.kafka["queued.max.messages.kbytes"] == "2000000"


def test_pods_roll_when_the_config_changes_and_not_when_they_are_scaled():
    def template(values):
        return render(values)["Deployment"]["spec"]["template"]

    assert template({}) == template({"replicas": 5})
    assert template({}) != template({"config": {"save_interval": "5s"}})


@pytest.mark.parametrize(
    ("values", "complaint"),
    [
        ({"replica": 3}, "replica"),
        ({"replicas": -1}, "replicas"),
        ({"image": {"digest": "abc"}}, "digest"),
        ({"fullnameOverride": "Stats_1"}, "fullnameOverride"),
        ({"commonLabels": {"app.kubernetes.io/name": "x"}}, "app.kubernetes.io/name"),
        ({"serve": {"enabled": True}}, "serve.tokenSecret"),
        ({"keda": {"minReplicas": 0}}, "minReplicas"),
        ({"keda": {"enabled": True, "minReplicas": 9}}, "above keda.maxReplicas"),
        ({"prometheusRule": {"without": ["StreamfdrHeld"]}}, "without"),
        ({"config": {"http": "0.0.0.0:1"}}, "http"),
        ({"config": {"policies": {"p": {"input": "in"}}}}, "output"),
        (
            {"keda": {"enabled": True}, "config": {"kafka": {"bootstrap.servers": "${BROKERS}"}}},
            "keda.metadata.bootstrapServers",
        ),
    ],
)
def test_wrong_values_are_refused(values, complaint):
    with pytest.raises(Refused, match=complaint):
        render(values)


@pytest.mark.parametrize(
    "config",
    [
        {"kafka": {"sasl.password": "hunter2"}},
        {"kafka": {"ssl.key.pem": "hunter2"}},
        {"kafka": {"sasl.oauthbearer.client.secret": "hunter2"}},
        {"redis": "rediss://:hunter2@redis:6380"},
        {"redis": "redis://user:hunter2@${HOST}"},
        {"redis": "redis://redis?password=hunter2"},
        {"redis": "redis+sentinel://:hunter2@a:26379,b:26379/main"},
        {"redis": "redis+sentinel://a,b/main?sentinel_username=u&sentinel_password=hunter2"},
        {"schema_registry": {"url": "https://user:hunter2@registry"}},
        {"schema_registry": {"url": "https://hunter2@registry"}},
        {"schema_registry": {"url": "https://registry", "password": "hunter2"}},
        {"schema_registry": {"url": "https://registry", "token": "${PREFIX}hunter2"}},
        {"schema_registry": {"url": "https://registry", "key_password": "hunter2"}},
        {"schema_registry": {"url": "https://registry", "basic.auth.user.info": "u:hunter2"}},
    ],
)
def test_a_password_in_the_config_is_refused_without_being_shown(config):
    with pytest.raises(Refused, match="from a Secret") as refusal:
        render({"config": config})
    assert "hunter2" not in str(refusal.value)


def test_a_password_by_reference_is_accepted():
    url = "rediss://user:${REDIS_PASSWORD}@redis:6380/0"
    assert url in config_of(render({"config": {"redis": url}})["Pod"])


def test_keda_scales_on_each_policys_group_and_owns_the_replica_count():
    policies = {"a": POLICY, "b": POLICY | {"input": "other", "start": "latest"}}
    config = {"group": "team", "kafka": {"bootstrap.servers": ["x:1", "y:2"]}, "policies": policies}
    objects = render({"config": config, "keda": {"enabled": True, "lagThreshold": 2_000_000}})
    assert "replicas" not in objects["Deployment"]["spec"]
    scaled = objects["ScaledObject"]["spec"]
    assert scaled["minReplicaCount"] == 1
    common = {
        "bootstrapServers": "x.default.svc:1,y.default.svc:2",
        "lagThreshold": "2000000",
        "allowIdleConsumers": "false",
        "excludePersistentLag": "true",
    }
    assert [trigger["metadata"] for trigger in scaled["triggers"]] == [
        common | {"consumerGroup": "team.a", "topic": "in", "offsetResetPolicy": "earliest"},
        common | {"consumerGroup": "team.b", "topic": "other", "offsetResetPolicy": "latest"},
    ]


@pytest.mark.parametrize(
    ("brokers", "for_keda"),
    [
        ("kafka:9092", "kafka.stats.svc:9092"),
        ("SSL://a-0:1, b.other:2", "a-0.stats.svc:1,b.other:2"),
        ("10.0.0.1:1,[::1]:2,k.example.com:3", "10.0.0.1:1,[::1]:2,k.example.com:3"),
    ],
)
def test_keda_gets_broker_names_that_resolve_from_its_own_namespace(brokers, for_keda):
    values = {"config": {"kafka": {"bootstrap.servers": brokers}}, "keda": {"enabled": True}}
    objects = render(values, "--namespace", "stats")
    (trigger,) = objects["ScaledObject"]["spec"]["triggers"]
    assert trigger["metadata"]["bootstrapServers"] == for_keda
    assert settings_of(objects).kafka["bootstrap.servers"] == brokers


def test_the_chart_knows_every_section_of_a_config_and_every_alert():
    known = json.loads((CHART / "values.schema.json").read_text())["properties"]
    sections = json.loads((ROOT / "docs" / "schemas" / "config.json").read_text())["properties"]
    assert set(known["config"]["properties"]) == set(sections) - {"http"}
    assert set(known["prometheusRule"]["properties"]["without"]["items"]["enum"]) == set(RULES)


def test_the_charts_alerts_are_the_tested_ones_narrowed_to_the_release(tmp_path):
    values = JOBS | {"prometheusRule": {"enabled": True, "without": ["StreamfdrStreamDeaf"]}}
    spec = render(values, "--namespace", "stats")["PrometheusRule"]["spec"]
    (tmp_path / "rules.yaml").write_text(yaml.safe_dump(spec))
    assert "SUCCESS" in run("promtool", "check", "rules", tmp_path / "rules.yaml")

    ours, rules = 'namespace="stats", job="streamfdr"', spec["groups"][0]["rules"]
    export = 'namespace="stats", cronjob="streamfdr-export"'
    for rule in rules:
        expr = rule["expr"]
        assert expr.count(ours) == expr.count("streamfdr_")
        assert expr.count(export) == expr.count("kube_")
        expr = expr.replace(f"{{{ours}}}", "").replace(f"{ours}, ", "")
        rule["expr"] = expr.replace(export, 'cronjob=~".*streamfdr.*-export"')
    assert rules == [rule for name, rule in RULES.items() if name != "StreamfdrStreamDeaf"]


def test_alerts_take_labels_a_runbook_and_the_exports_age():
    def rules(values):
        own = {"enabled": True, "alertLabels": {"team": "a"}, "runbookUrl": "https://wiki/fdr"}
        spec = render(values | {"prometheusRule": own})["PrometheusRule"]["spec"]
        return {rule["alert"]: rule for rule in spec["groups"][0]["rules"]}

    found = rules({"exports": JOBS["exports"] | {"maxAgeHours": 170}})
    assert "> 170 * 3600" in found["StreamfdrExportTooOld"]["expr"]
    for name, rule in RULES.items():
        assert found[name]["labels"] == rule["labels"] | {"team": "a"}
        assert found[name]["annotations"]["runbook_url"] == f"https://wiki/fdr#{name.lower()}"
    assert RULES.keys() - rules({}).keys() == {"StreamfdrExportTooOld"}


def test_a_name_labels_a_digest_and_init_containers_reach_everything():
    digest, first = f"sha256:{'a' * 64}", [{"name": "first", "image": "tool"}]
    values = {"fullnameOverride": "fdr", "commonLabels": {"team": "a"}, "initContainers": first}
    switches = ["serviceMonitor", "prometheusRule", "dashboard", "networkPolicy", "keda"]
    values |= {switch: {"enabled": True} for switch in switches}
    objects = render(JOBS | values | {"image": {"digest": digest}})
    for found in objects.values():
        assert found["metadata"]["name"].split("-")[0] == "fdr"
        assert found["metadata"]["labels"]["team"] == "a"
    for template in objects["Deployment"]["spec"]["template"], *pod_templates(objects):
        assert template["metadata"]["labels"]["team"] == "a"
        assert template["spec"]["initContainers"] == first
        assert template["spec"]["containers"][0]["image"] == f"streamfdr@{digest}"


def test_the_roll_the_spread_the_scrape_and_the_exports_can_be_set():
    zones = {"maxSkew": 1, "topologyKey": "zone", "whenUnsatisfiable": "DoNotSchedule"}
    scrape = {"relabelings": [{"action": "keep"}], "metricRelabelings": [{"action": "drop"}]}
    exports = JOBS["exports"] | {"timeZone": "Europe/Paris", "activeDeadlineSeconds": 2_000_000}
    values = {"minReadySeconds": 0, "topologySpreadConstraints": [zones], "exports": exports}
    objects = render(values | {"serviceMonitor": scrape | {"enabled": True}})
    workers, export = objects["Deployment"]["spec"], objects["CronJob"]["spec"]
    assert workers["minReadySeconds"] == 0
    assert workers["template"]["spec"]["topologySpreadConstraints"] == [
        zones | {"labelSelector": workers["selector"]}
    ]
    assert objects["ServiceMonitor"]["spec"]["endpoints"][0].items() >= scrape.items()
    assert export["timeZone"] == "Europe/Paris"
    assert export["jobTemplate"]["spec"]["activeDeadlineSeconds"] == 2_000_000


def test_serve_has_a_token_and_a_volume_that_outlasts_the_release():
    objects = render(JOBS | {"serviceMonitor": {"enabled": True}})
    claim, template = (objects[f"Serve{kind}"] for kind in ("PersistentVolumeClaim", "Deployment"))
    pod = template["spec"]["template"]["spec"]
    (variable,) = pod["containers"][0]["env"]
    assert variable["name"] == "STREAMFDR_SERVE_TOKEN"
    assert variable["valueFrom"] == {"secretKeyRef": {"name": "token", "key": "token"}}
    assert pod["volumes"][-1]["persistentVolumeClaim"]["claimName"] == claim["metadata"]["name"]
    assert claim["metadata"]["annotations"] == {"helm.sh/resource-policy": "keep"}
    assert "env" not in objects["Deployment"]["spec"]["template"]["spec"]["containers"][0]
    scraped = objects["ServiceMonitor"]["spec"]["endpoints"][0]["port"]
    assert objects["ServeService"]["spec"]["ports"][0]["name"] != scraped
    own = render({"serve": JOBS["serve"] | {"claimName": "mine"}})
    assert "ServePersistentVolumeClaim" not in own


def test_the_charts_dashboard_is_the_tested_one():
    data = render({"dashboard": {"enabled": True}})["Dashboard"]["data"]
    assert json.loads(data["streamfdr.json"]) == DASHBOARD


def test_by_default_only_the_namespace_and_scrapers_reach_the_metrics():
    objects = render(JOBS)
    spec = objects["NetworkPolicy"]["spec"]
    assert spec["podSelector"] == objects["Deployment"]["spec"]["selector"]
    assert (spec["policyTypes"], "egress" in spec) == (["Ingress"], False)
    elsewhere = [x for rule in spec["ingress"] for x in rule["from"] if "namespaceSelector" in x]
    [[scrapers]] = [peer["podSelector"]["matchExpressions"] for peer in elsewhere]
    assert "prometheus" in scrapers["values"]
    assert "NetworkPolicy" not in render({"networkPolicy": {"privateMetrics": False}})


def test_a_network_policy_with_no_peers_lets_only_the_upgrades_check_in():
    spec = render({"networkPolicy": {"enabled": True, "from": []}})["NetworkPolicy"]["spec"]
    assert "Ingress" in spec["policyTypes"]
    ((peer,),) = (rule["from"] for rule in spec["ingress"])
    assert peer["podSelector"]["matchLabels"]["app.kubernetes.io/component"] == "upgrade-check"


def test_selectors_find_the_workers_and_not_the_test_pod():
    objects = render({"serviceMonitor": {"enabled": True}})
    worker = objects["Deployment"]["spec"]["template"]["metadata"]["labels"].items()
    check = objects["Pod"]["metadata"]["labels"].items()
    service, budget = objects["Service"], objects["PodDisruptionBudget"]["spec"]
    for selector in service["spec"]["selector"], budget["selector"]["matchLabels"]:
        assert selector.items() <= worker
        assert not selector.items() <= check
    monitor = objects["ServiceMonitor"]["spec"]
    assert monitor["selector"]["matchLabels"].items() <= service["metadata"]["labels"].items()
    assert monitor["endpoints"][0]["port"] == service["spec"]["ports"][0]["name"]
