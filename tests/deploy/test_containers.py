"""The chart's and Compose's container settings start a real worker, with their restrictions."""

import json
import re
import shutil

import pytest

import streamfdr
from tests.deploy.image import Container, Image
from tests.deploy.tools import JOBS, ROOT, RULES, config_of, render, run
from tests.deploy.workers import decisions, events, new_policy, unique
from tests.servers import Kafka, Redis, free_port
from tests.servers.http import get

pytestmark = pytest.mark.servers

P_VALUES = [0.001, 0.7, 0.003, 0.2, 1e-6, 0.9] * 20


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    return Image(tmp_path_factory.mktemp("image"), ["saffron", "relay"])


@pytest.fixture(scope="module")
def compose():
    text = run("docker-compose", "-f", ROOT / "docker-compose.yml", "config", "--format", "json")
    return json.loads(text)["services"]


def finished(container):
    with container:
        assert container.wait(120) == 0, container.output
    return container.output


def kernels(folder):
    return {path.name: path.read_bytes() for path in folder.rglob("*.nb[ic]")}


def in_pod(image, template, folder, command=None):
    pod = template["spec"]
    (spec,) = pod["containers"]
    assert spec["securityContext"]["readOnlyRootFilesystem"]
    (config := folder / unique("config")).mkdir()
    (config / "streamfdr.yaml").write_text(config_of(template))
    paths = {mount["name"]: mount["mountPath"] for mount in spec["volumeMounts"]}
    # This sandbox has no DNS for the workers' Service.
    args = ["127.0.0.1" if word.endswith(".svc") else word for word in spec["args"]]
    return Container(
        image,
        command or [*spec.get("command", image.entrypoint), *args],
        folder,
        user=pod["securityContext"]["runAsUser"],
        mounts={paths["config"]: config},
        scratch=paths["scratch"],
    )


def test_a_pod_is_not_root_and_can_write_only_its_scratch_folder(image, tmp_path):
    template = render({})["Deployment"]["spec"]["template"]
    look = "id -u; find / -maxdepth 4 -path /proc -prune -o -writable -type d -print -prune"
    command = ["sh", "-c", f"{look} 2>/dev/null; true"]
    output = finished(in_pod(image, template, tmp_path, command))
    assert output.split() == ["65532", "/tmp"]


def test_the_charts_pods_check_decide_and_stop(image, kafka, tmp_path):
    policy = new_policy(kafka)
    kafka.produce(policy["input"], events(P_VALUES))
    with Redis(options=["--appendonly", "yes"]) as redis:
        config = {"kafka": kafka.config(), "redis": redis.url, "group": unique("chart")}
        config["policies"] = {"checkout": policy}
        values = {"config": config, "http": {"host": "127.0.0.1", "port": free_port()}}
        objects = render(values)
        finished(in_pod(image, objects["Pod"], tmp_path))

        template = objects["Deployment"]["spec"]["template"]
        pod = template["spec"]
        (spec,) = pod["containers"]
        ports = {port["name"]: port["containerPort"] for port in spec["ports"]}
        with in_pod(image, template, tmp_path) as worker:
            for probe in ["startupProbe", "readinessProbe", "livenessProbe"]:
                url = "http://127.0.0.1:{}{path}".format(
                    ports[spec[probe]["httpGet"]["port"]], **spec[probe]["httpGet"]
                )
                worker.wait_until(lambda url=url: get(url)[0] == 200, f"the {probe} passed")
            answers = decisions(kafka, policy["output"], len(P_VALUES))

            changed = config | {"policies": {"checkout": policy | {"alpha": 0.1}}}
            hook = render(JOBS | values | {"config": changed})["HookJob"]["spec"]["template"]
            with in_pod(image, hook, tmp_path) as check:
                assert check.wait(250) == 1, check.output
            assert "(settings_changed)" in check.output.partition("do not have these faults")[2]
            assert "could not be asked" not in check.output
            assert worker.stop(pod["terminationGracePeriodSeconds"]) == 0, worker.output

    # Kernels for a generic CPU give the same bits as this machine's own.
    rule = streamfdr.procedure("saffron", alpha=0.05)
    assert [a["threshold"] for a in answers] == rule.test_many(P_VALUES).threshold.tolist()
    assert kernels(worker.scratch) == kernels(image.home) != {}, "The worker had to compile."


def test_composes_services_create_topics_feed_decide_and_stop(image, compose, tmp_path):
    _, *redis_options = compose["redis"]["command"]
    with Kafka() as kafka, Redis(options=redis_options) as redis:
        http = f"127.0.0.1:{free_port()}"
        here = {"kafka:19092": kafka.brokers, "redis://redis:6379": redis.url}
        here |= {"0.0.0.0:9464": http, "127.0.0.1:9464": http}
        page = f"127.0.0.1:{free_port()}"
        here |= {"0.0.0.0:9465": page, "127.0.0.1:9465": page, "/data/": "/tmp/"}

        def local(text):
            return re.sub("|".join(map(re.escape, here)), lambda found: here[found[0]], text)

        def start(name, command=None):
            service = compose[name]
            assert service["read_only"]
            own = (service.get("entrypoint") or image.entrypoint) + (service.get("command") or [])
            environment = {key: local(value) for key, value in service["environment"].items()}
            assert set(environment.values()) <= set(here.values())
            return Container(
                image,
                [local(word) for word in command or own],
                tmp_path,
                user=image.user,
                mounts={
                    x["target"]: x["source"] for x in service["volumes"] if x["type"] == "bind"
                },
                scratch=service["tmpfs"][0],
                environment=environment,
            )

        def healthy(name="worker"):
            with start(name, compose[name]["healthcheck"]["test"][1:]) as check:
                return check.wait() == 0

        def partitions_answered():
            answers = decisions(kafka, "decisions", 1)
            assert all(isinstance(answer["data"]["effect"], bool) for answer in answers)
            return len({answer["partition"] for answer in answers})

        finished(start("topics"))
        assert not healthy()
        with start("feeder"), start("worker") as worker:
            worker.wait_until(healthy, "its health check passed")
            worker.wait_until(lambda: partitions_answered() == 4, "every partition had answers")
            with start("results") as results:
                results.wait_until(lambda: healthy("results"), "its health check passed")
                tests = f"http://{page}/api/policies/example/tests"
                results.wait_until(lambda: json.loads(get(tests)[1])["tests"], "it listed tests")
                assert results.stop() == 0, results.output
            assert worker.stop() == 0, worker.output
        assert not kafka.read("hypotheses.dead")
    assert kernels(worker.scratch) == kernels(image.home), "The worker had to compile."


def test_compose_pins_images_checks_health_and_publishes_on_loopback_only(compose):
    for name, service in compose.items():
        assert "build" in service or re.search(r":v?\d+\.\d+\.\d+", service["image"]), name
        assert "healthcheck" in service or name in ("topics", "feeder")
        assert all(port["host_ip"] == "127.0.0.1" for port in service.get("ports", [])), name
        for volume in service.get("volumes", []):
            assert volume["type"] == "volume" or (ROOT / volume["source"]).exists()


def test_composes_prometheus_config_is_valid_as_it_is_mounted(compose, tmp_path):
    for volume in compose["prometheus"]["volumes"]:
        if volume["type"] == "bind":
            shutil.copy(volume["source"], tmp_path / volume["target"].rpartition("/")[2])
    report = run("promtool", "check", "config", tmp_path / "prometheus.yml")
    assert f"{len(RULES)} rules found" in report
