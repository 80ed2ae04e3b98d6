"""One policy's transactional producer."""

import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Producer, TopicPartition

from streamfdr.adapters.kafka.calls import call_or_abandon, retry
from streamfdr.adapters.kafka.clients import Clients, describe
from streamfdr.adapters.kafka.destinations import WATCH_INTERVAL, Destinations
from streamfdr.codec.records import DeadLetter, Outputs, tick
from streamfdr.config.settings import Policy
from streamfdr.events import MAX_OUTPUT_BYTES, Headers
from streamfdr.recovery.ports import CommitFailed, Transaction

# A crashed worker's transaction stalls readers and recovery for this long.
_LIFETIME_MS = 30_000
DEFAULTS = {
    "transaction.timeout.ms": _LIFETIME_MS,
    "partitioner": "murmur2_random",  # as Java's, so that answers are partitioned like inputs
    "linger.ms": 20,  # a commit flushes at once, so this only fills batches
    "batch.size": MAX_OUTPUT_BYTES,  # a topic's max.message.bytes bounds batches, not only records
    "retry.backoff.ms": 2,  # the broker briefly refuses a transaction that follows another
    "queue.buffering.max.kbytes": 32_768,  # by default it would copy up to 1 GiB of answers
}
_CALL_TIMEOUT = 5.0
_LARGE_RECORD = 16_384  # bytes, as the answer to a bundle has
_BATCH_WAIT = 0.2  # seconds

_Record = tuple[bytes, bytes | None, Headers | None]

_REBALANCES = {
    KafkaError.ILLEGAL_GENERATION,
    KafkaError.UNKNOWN_MEMBER_ID,
    KafkaError.REBALANCE_IN_PROGRESS,
    KafkaError.FENCED_INSTANCE_ID,
}
_REFUSALS = {
    KafkaError.MSG_SIZE_TOO_LARGE,
    KafkaError.RECORD_LIST_TOO_LARGE,
    KafkaError.INVALID_RECORD,
    KafkaError.INVALID_TIMESTAMP,
    KafkaError.POLICY_VIOLATION,
    KafkaError.OFFSET_METADATA_TOO_LARGE,
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.GROUP_AUTHORIZATION_FAILED,
    KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED,
    KafkaError.UNKNOWN_TOPIC_OR_PART,
    KafkaError._UNKNOWN_TOPIC,
    KafkaError._UNKNOWN_PARTITION,
}


class Writer:
    """Writes a `Transaction`'s answers, dead letters, ticks and offsets to Kafka atomically."""

    def __init__(
        self, clients: Clients, policy: Policy, group: str, destinations: Destinations
    ) -> None:
        self._clients = clients
        self._policy = policy
        self._destinations = destinations
        self._id = f"{group}.{uuid.uuid4().hex[:12]}"
        self.lifetime = int(clients.properties.get("transaction.timeout.ms", _LIFETIME_MS)) / 1000
        self._producer: Producer | None = None
        self._starting: Producer | None = None  # one whose `init_transactions` is under way
        self._starting_until = 0.0
        self._undelivered: KafkaError | None = None
        self._failing: set[int] = set()  # input partitions whose last transaction failed

    def connect(self, *, retrying: bool = True) -> Producer:
        """Return the producer. Creating one ends any transaction that the last one left open."""
        if self._producer is not None:
            return self._producer
        producer, self._starting = self._starting, None
        if producer is None or time.monotonic() > self._starting_until:
            fixed = {"transactional.id": self._id, "allow.auto.create.topics": False}
            producer = self._clients.make(Producer, DEFAULTS, fixed)
            self._starting_until = time.monotonic() + self.lifetime
        try:
            if retrying:
                self._call(producer.init_transactions)
            else:
                _call_once(producer.init_transactions)
        except KafkaException as error:
            # It takes several round trips, so with a slow broker a new producer would fail too.
            self._starting = producer if _retriable(error) else None
            raise
        self._producer = producer
        return producer

    def poll(self) -> None:
        if self._producer is not None:
            try:
                self._producer.poll(0)
            except KafkaException:  # a fatal error
                self._producer = None

    def commit(self, transaction: Transaction, membership: object) -> None:
        self._undelivered = None
        offsets = [
            TopicPartition(self._policy.input, index, offset, metadata or "")
            for index, (offset, metadata) in transaction.offsets.items()
        ]
        try:
            self._destinations.begin(self._topics_of(transaction))
        except KafkaException as error:
            raise _failure(error.args[0]) from None
        began = time.monotonic()
        try:
            producer = self.connect()
            producer.begin_transaction()
            self._write(producer, transaction)
            self._send_offsets(producer, offsets, membership, self._destinations.watch)
            self._commit(producer)
        except KafkaException as error:
            late = time.monotonic() - began >= self.lifetime
            # Records for a missing topic are never delivered, and an abort would wait for them.
            self._abort(WATCH_INTERVAL if error.args[0].code() in _REFUSALS else None)
            self._destinations.doubt()
            self._failing.update(transaction.offsets)
            # Once a record has failed, the client's next error says only that something did.
            raise _failure(self._undelivered or error.args[0], late) from None
        self._failing.difference_update(transaction.offsets)

    @contextmanager
    def pending_offsets(self, partitions: Iterable[int], membership: object) -> Iterator[None]:
        """Keep offsets for these partitions in an open transaction, which is then aborted."""
        offsets = [TopicPartition(self._policy.input, index, 0) for index in partitions]
        began = time.monotonic()
        try:
            producer = self.connect()
            began = time.monotonic()  # its start does not count towards the timeout
            producer.begin_transaction()
            self._send_offsets(producer, offsets, membership)
            yield
            self._call(producer.abort_transaction)
        except KafkaException as error:
            late = time.monotonic() - began >= self.lifetime
            self._abort()
            raise _failure(error.args[0], late) from None

    def _topics_of(self, transaction: Transaction) -> list[str]:
        results = transaction.results.values()
        written = {
            self._policy.output: any(result.outputs.values for result in results),
            self._policy.dead_letter: any(result.dead_letters for result in results),
        }
        return [topic for topic, is_written in written.items() if is_written]

    def _write(self, producer: Producer, transaction: Transaction) -> None:
        policy = self._policy
        for index, result in transaction.results.items():
            answers, letters = result.outputs, result.dead_letters
            # Answers with no key would be scattered, and lose their order.
            unkeyed = index % self._destinations.partitions[policy.output]
            # Delivery reports would cost a fifth of our time. A commit fails without them too,
            # and they only give the cause, so we ask for them only after a failure.
            report = self._on_delivery if index in self._failing else None
            self._produce(producer, policy.output, answers, unkeyed, report)
            self._produce(producer, policy.dead_letter, _outputs_of(letters), report=report)
        for index in transaction.ticks:
            value, headers = tick(policy)
            self._produce(producer, policy.input, Outputs([value], [None], [headers]), index)

    def _produce(
        self,
        producer: Producer,
        topic: str,
        outputs: Outputs,
        unkeyed: int = -1,
        report: Callable[..., None] | None = None,
    ) -> None:
        produce: Any = partial(producer.produce, on_delivery=report) if report else producer.produce
        records: Iterable[_Record] = zip(outputs.values, outputs.keys, outputs.headers, strict=True)
        if outputs.values and len(outputs.values[len(outputs.values) // 2]) > _LARGE_RECORD:
            records = _a_batch_at_a_time(producer, records)
        for value, key, own in records:
            while True:
                try:
                    if own:
                        produce(topic, value, key, unkeyed if key is None else -1, headers=own)
                    else:
                        produce(topic, value, key, unkeyed if key is None else -1)
                    break
                except BufferError:  # the queue is full; it empties, or times out, by itself
                    producer.poll(0.01)
                    self._destinations.watch()
                except KafkaException as error:
                    raise KafkaException(_naming(topic, error.args[0])) from None

    def _abort(self, timeout: float | None = None) -> None:
        """Abort, and drop the producer: a gap in its sequence would fail the next transaction."""
        producer, self._producer = self._producer, None
        if producer is not None:
            try:
                _call_once(producer.abort_transaction, timeout=timeout)
            except KafkaException:  # the next producer will abort it
                producer.purge(blocking=False)

    def _call(self, method: Callable[..., object]) -> None:
        """Make a call that resumes when it is repeated, until it ends or it is too late."""
        retry(lambda: _call_once(method), when=_retriable, seconds=self.lifetime, pause=0.01)

    def _send_offsets(
        self,
        producer: Producer,
        offsets: list[TopicPartition],
        membership: object,
        watch: Callable[[], None] = lambda: None,
    ) -> None:
        """Unlike the other calls it begins again when it is repeated, so it gets all the time."""
        deadline = time.monotonic() + self.lifetime

        def send() -> None:
            left = max(deadline - time.monotonic(), 0.01)
            method = producer.send_offsets_to_transaction
            _call_once(method, offsets, membership, timeout=left, patience=left, watch=watch)

        retry(send, when=_retriable, seconds=self.lifetime, pause=0.01)

    def _commit(self, producer: Producer) -> None:
        """Like `_call`, but give up once one of the transaction's topics has gone.

        Under a quota a call can overrun its own timeout, so it may take the transaction's time.
        """
        method = producer.commit_transaction
        retry(
            lambda: _call_once(method, timeout=WATCH_INTERVAL, patience=self.lifetime),
            when=_retriable,
            seconds=self.lifetime,
            pause=0.01,
            before_retry=lambda _: self._destinations.watch(),
        )

    def _on_delivery(self, error: KafkaError | None, message: Any) -> None:
        if error is not None and error.code() in _REFUSALS:
            self._undelivered = self._undelivered or _naming(message.topic(), error)


def _retriable(error: Exception) -> bool:
    return isinstance(error, KafkaException) and error.args[0].retriable()


def _naming(topic: str, error: KafkaError) -> KafkaError:
    return KafkaError(error.code(), f"Writing to {topic!r} failed: {error.str()}")


def _call_once(
    method: Callable[..., object],
    *args: Any,
    timeout: float | None = None,
    patience: float = 0.0,
    watch: Callable[[], None] = lambda: None,
) -> None:
    """Make a transactional call. If it hangs, the next producer fences the abandoned one."""
    try:
        call_or_abandon(
            lambda: method(*args, timeout or _CALL_TIMEOUT), max(patience, 2 * _CALL_TIMEOUT), watch
        )
    except TimeoutError:
        raise KafkaException(KafkaError(KafkaError._TIMED_OUT, "The client hangs")) from None


def _a_batch_at_a_time(producer: Producer, records: Iterable[_Record]) -> Iterator[_Record]:
    """Wait for each key's batch to be delivered before its next is begun.

    The client would wait too, but its thread spins while a full batch waits for an earlier one.
    """
    sizes: Counter[bytes | None] = Counter()
    for record in records:
        value, key, _ = record
        if sizes[key] and sizes[key] + len(value) > 0.95 * MAX_OUTPUT_BYTES:
            producer.flush(_BATCH_WAIT)
            sizes.clear()
        sizes[key] += len(value)
        yield record


def _outputs_of(letters: list[DeadLetter]) -> Outputs:
    return Outputs(
        [letter.value for letter in letters],
        [letter.key for letter in letters],
        [letter.headers for letter in letters],
    )


def _failure(error: KafkaError, late: bool = False) -> CommitFailed:
    """`late` says that the transaction has outlasted its timeout."""
    message = describe(KafkaException(error))
    if error.code() in _REBALANCES:
        return CommitFailed("rebalance", message)
    if error.code() in _REFUSALS:
        return CommitFailed("refusal", message.rstrip("."))
    if late:
        return CommitFailed("timeout", f"It outlasted `transaction.timeout.ms`. {message}")
    return CommitFailed("outage", message.rstrip("."))
