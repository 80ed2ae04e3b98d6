"""Loads, exports and imports the state in Redis, and checks that it is safe to delete."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from streamfdr.engine.carry.lineage import lineage
from streamfdr.engine.state.restoring import how_to_restore
from streamfdr.engine.state.seal import Seal, changed_settings
from streamfdr.engine.state.snapshot import Header
from streamfdr.errors import MissingTopic, NewerFormat, StateError, Unavailable
from streamfdr.operations.deployment import Deployment
from streamfdr.operations.state.export import Export, Manifest, write_export
from streamfdr.progress import tracked
from streamfdr.recovery.load import StartingState, from_fields
from streamfdr.recovery.ports import StateKey

_UNSEALED = "The group has no seal: run `streamfdr state rebuild`, unless it is a Faust app's."


def keys_of(
    deployment: Deployment, epoch: int, selected: Sequence[int], cluster: str | None = None
) -> list[StateKey]:
    """The keys of this group's states in one epoch. Raises `StateError` if there are none."""
    servers = deployment.servers
    ours = servers.settings.group, cluster or servers.cluster, epoch
    keys = [key for key in deployment.saved_keys() if (key.group, key.cluster, key.epoch) == ours]
    if not keys or not {key.partition for key in keys}.issuperset(selected):
        absent = sorted(set(selected) - {key.partition for key in keys})
        raise StateError(
            f"Redis has no state of {f'partition {absent[0]} of ' if absent else ''}the policy "
            f"{deployment.policy.name!r} in epoch {epoch} under the group {ours[0]!r}. "
            "`streamfdr state list` shows what it has."
        )
    return [key for key in keys if not selected or key.partition in selected]


def load(deployment: Deployment, key: StateKey) -> StartingState:
    """Load a state from Redis. Raises `StateError` if any part of it is missing or damaged."""
    try:
        return deployment.load(key).require()
    except StateError as error:
        raise StateError(
            f"Partition {key.partition}: {error} A worker rebuilds it, if the input goes back to "
            "the epoch's first offset."
        ) from None


def export_state(deployment: Deployment, keys: list[StateKey], path: Path) -> dict[int, Seal]:
    """Write these states to an export file, and return each partition's seal."""
    seals = {}

    def states() -> Iterator[dict[bytes, bytes]]:
        for key in tracked(keys, "Exporting", len(keys)):
            start = load(deployment, key)
            seals[key.partition] = start.seal
            yield start.fields or {}

    write_export(path, Manifest(deployment.policy.name, deployment.policy.input), states())
    return seals


def import_state(deployment: Deployment, export: Export, selected: Sequence[int]) -> Iterator[str]:
    """Check every partition, then write them to Redis. Yields a line to print for each."""
    if absent := set(selected) - export.headers.keys():
        raise StateError(f"{export.path} has no partition {min(absent)}. Use another export.")
    store, indices = deployment.servers.store, sorted(set(selected) or export.headers)
    keys = {i: deployment.key(i, export.headers[i].seal.epoch) for i in indices}
    # Redis is read before the seals, so that a running worker's state is never ahead of them.
    present = {index: store.header(key) for index, key in keys.items()}
    seals, kept = deployment.seals(), {}
    for index, key in tracked(keys.items(), "Checking", len(keys)):
        header, seal = export.headers[index], seals.get(index)
        if seal:  # a worker can carry again from the state of an earlier epoch
            seal = next((x for x in lineage(seal) if x.epoch == header.seal.epoch), seal)
        try:
            _require_compatible(deployment, header, seal)
            from_fields(export.fields(index), index, deployment.policy).require()
            kept[index] = _state_to_keep(deployment, key, header.seal, seal)
            if not kept[index]:
                _require_input_retained(deployment, header, seal)
        except (StateError, NewerFormat) as error:
            raise StateError(f"Partition {index}: {error} Nothing was imported.") from None

    for index, key in tracked(keys.items(), "Importing", len(keys)):
        if existing := kept[index]:
            yield f"Partition {index}: left alone, as Redis has it at offset {existing.offset}."
            continue
        if not store.replace(key, present[index], export.fields(index).items()):
            raise Unavailable(f"A worker has just saved partition {index}. Run this again.")
        then = "" if index in seals else f" {_UNSEALED}"
        yield f"Partition {index}: imported at offset {export.headers[index].seal.offset}.{then}"


def _require_compatible(deployment: Deployment, header: Header, seal: Seal | None) -> None:
    policy, saved = deployment.policy, header.seal
    if not saved.is_of(deployment.topic.id):
        raise StateError(
            f"The export is from the topic with the id {saved.topic_id}, and {policy.input!r} "
            f"has the id {deployment.topic.id}. State cannot move to another topic."
        )
    # An earlier epoch's state is still needed until a worker has closed that epoch.
    if saved.epoch > policy.epoch or (seal and seal.epoch != saved.epoch):
        now = seal.epoch if seal and seal.epoch != saved.epoch else policy.epoch
        raise StateError(
            f"The export is from epoch {saved.epoch}, and the policy is in epoch {now}. "
            "Use an export and a config of the same epoch as the group."
        )
    if saved.epoch == policy.epoch and (changes := changed_settings(saved, policy.rules)):
        raise StateError(
            f"The export was made under other settings: {'; '.join(changes)}. "
            f"{how_to_restore(saved, policy.rules)}"
        )
    if seal is None:
        return
    if saved.offset > seal.offset:
        raise StateError(
            f"The export is at offset {saved.offset}, ahead of the group's seal at {seal.offset}. "
            "Use an earlier export, or check --group."
        )
    if not saved.same_origin(seal) or (saved.offset == seal.offset and not saved.same_point(seal)):
        raise StateError("The export and the group's seal are from different runs. Check --group.")


def _require_input_retained(deployment: Deployment, header: Header, seal: Seal | None) -> None:
    low = deployment.bounds(header.partition).low
    if header.seal.offset < low and not (seal and seal.same_point(header.seal)):
        raise StateError(
            f"The export is at offset {header.seal.offset}, and the oldest record left is {low}. "
            "Use a later export, or raise `epoch` to start from scratch."
        )


def _state_to_keep(
    deployment: Deployment, key: StateKey, offered: Seal, seal: Seal | None
) -> Seal | None:
    """The seal of the state in Redis, if the export must not replace it."""
    state = deployment.load(key).state
    if state is None:
        return None
    present = state.seal
    if not present.same_origin(offered):
        return None if seal else present
    sealed = seal and seal.same_point(offered) and not seal.same_point(present)
    if present.offset == offered.offset and sealed:
        return None
    return present if present.offset >= offered.offset else None


def require_unused(deployment: Deployment, keys: list[StateKey]) -> None:
    """Refuse to delete state that is in use, or without which a stream would look new."""
    policy, group, others = deployment.policy, deployment.group, deployment.saved_keys()
    same_cluster = keys[0].cluster == deployment.servers.cluster
    seals = _seals(deployment) if same_cluster else {}
    running = same_cluster and group.members()
    for key in keys:
        seal = seals.get(key.partition)
        if seal and seal.epoch > key.epoch:
            needed = any(x.carried and x.carried.epoch == key.epoch for x in lineage(seal))
            if needed and not deployment.servers.header(key._replace(epoch=seal.epoch)):
                raise StateError(
                    f"Epoch {seal.epoch} carried from epoch {key.epoch}, and has no state of its "
                    f"own on partition {key.partition} yet. Let a worker recover it first."
                )
            continue
        if seal or running:
            raise StateError(
                f"Epoch {key.epoch} is live on partition {key.partition}: the group {group.name!r} "
                f"{'has its seal' if seal else 'is running'} there. Raise `epoch` and let the "
                "workers move on. To retire the group, stop it and delete it from Kafka first."
            )
        successors = [
            other
            for other in others
            if other != key and other.partition == key.partition and other.epoch >= key.epoch
        ]
        if key.epoch >= policy.epoch and not successors:
            raise StateError(
                f"Epoch {key.epoch} is live in the config, and without its state partition "
                f"{key.partition} would look new and be answered again. Run `streamfdr state "
                "rebuild` to go on, or raise `epoch` first."
            )


def unsealed(deployment: Deployment, keys: list[StateKey]) -> list[int]:
    """The partitions that would look new without these keys."""
    left = {key.partition for key in set(deployment.saved_keys()) - set(keys)}
    return sorted({key.partition for key in keys} - left - _seals(deployment).keys())


def _seals(deployment: Deployment) -> dict[int, Seal]:
    try:
        return deployment.seals()
    except MissingTopic:  # a retired policy's input may be gone, and its offsets with it
        return {}
