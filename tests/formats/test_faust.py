"""A real Faust app on an Avro topic."""

import json

from confluent_kafka import Producer

from tests.faust_app.test_agent import App
from tests.formats.producing import TEST, avro
from tests.servers import Redis
from tests.system.deployment import Deployment


def test_the_agent_waits_for_a_schema_and_loses_nothing(kafka, registry, tmp_path):
    registry.add(TEST)
    settings = {"properties": {}, "schema_registry": {"url": registry.url}}
    with Redis() as redis, Deployment(kafka, redis, tmp_path, **settings) as deployment:
        policy, app = deployment.policy(format="avro"), App(deployment)
        agent, producer = app.start(), Producer(kafka.config())
        for i, schema_id in enumerate([1, 1, 2, 1, 2]):
            producer.produce(policy.input, avro(TEST, {"id": str(i), "p_value": 0.5}, schema_id))
        assert producer.flush(60) == 0
        agent.wait_until(lambda: agent.held(reason="unknown_schema"), "it was held")
        assert len(policy.answers()) == 2

        registry.add(TEST)
        app.wait_for(policy, 5)
        assert [json.loads(answer)["offset"] for answer in policy.answers()] == [*range(5)]
        assert not agent.held()
