"""Send made-up tests until stopped: about 50 a second, one in ten a real effect."""

import json
import os
import random
import time
import uuid
from statistics import NormalDist

from confluent_kafka import Producer

producer = Producer({"bootstrap.servers": os.environ["KAFKA_BROKERS"], "enable.idempotence": True})
while True:
    effect = random.random() < 0.1
    z = random.gauss(3 if effect else 0, 1)
    test = {"id": uuid.uuid4().hex, "p_value": NormalDist().cdf(-z), "effect": effect}
    producer.produce("hypotheses", json.dumps(test), key=test["id"])
    producer.flush()
    time.sleep(0.02)
