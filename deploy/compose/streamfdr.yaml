kafka:
  bootstrap.servers: ${KAFKA_BROKERS}
redis: ${REDIS_URL}
http: ${HTTP_ADDRESS}
policies:
  example:
    input: hypotheses
    output: decisions
    alpha: 0.05
    passthrough: [effect]  # the feeder's truth, so that you can count false discoveries
