"""A partition's state to the named fields that `stored` describes, and back."""

import struct
from collections.abc import Iterable, Iterator

import msgspec

from streamfdr.engine.answers import Digest
from streamfdr.engine.dedup import DedupWindow
from streamfdr.engine.families import Families
from streamfdr.engine.processors.sequential import SequentialProcessor
from streamfdr.engine.state import formats
from streamfdr.errors import NewerFormat, StateError


def fields(processor: SequentialProcessor, digest: Digest) -> Iterator[formats.Field]:
    yield _totals(processor, digest)
    for part in _parts(processor):
        yield from part.fields()


def changes(processor: SequentialProcessor, digest: Digest) -> Iterator[formats.Change]:
    yield _totals(processor, digest)
    for part in _parts(processor):
        yield from part.changes()


def mark_saved(processor: SequentialProcessor) -> None:
    for part in _parts(processor):
        part.mark_saved()


def load(processor: SequentialProcessor, named: Iterable[formats.Field], owner: str) -> Digest:
    """Fill a new desk."""
    saved: formats.Saved = {}
    for name, data in named:
        kind, _, rest = name.partition(b":")
        saved.setdefault(kind, {})[rest] = data
    saved.pop(b"header", None)  # a snapshot's
    try:
        return _load(processor, saved)
    except StateError:
        raise
    except (KeyError, ValueError, struct.error, msgspec.DecodeError) as error:
        cause = "a field is missing" if isinstance(error, KeyError) else error
        raise StateError(
            f"The saved state of {owner} is damaged ({cause}). "
            "Rebuild it from the input topic, or import an export."
        ) from error


def _load(processor: SequentialProcessor, saved: formats.Saved) -> Digest:
    data = saved[b"partition"].pop(b"")
    if (version := msgspec.json.decode(data, type=formats.Format).format) > formats.FORMAT:
        raise NewerFormat(
            f"The saved state has format {version}, and this release reads up to "
            f"{formats.FORMAT}. Run the release that wrote it, or a later one."
        )
    totals = msgspec.json.decode(data, type=formats.Totals)
    processor.clock.now, processor.clock.first = totals.time, totals.first_time
    processor.opened = totals.opened
    processor.families.restore(saved, totals.families_created, totals.family_events)
    processor.ids.restore(saved, totals.ids)
    processor.closed.restore(saved, totals.closed)
    processor.restore(saved)
    if (len(processor.families.by_name), processor.open_count) != (
        totals.families,
        totals.open_count,
    ):
        raise ValueError("it has the wrong number of families or of open tests")
    if any(saved.values()):
        raise ValueError("it has a field that does not belong")
    mark_saved(processor)
    return Digest(totals.answers_crc, totals.dead_letters_crc)


def _parts(
    processor: SequentialProcessor,
) -> tuple[Families, DedupWindow, DedupWindow, SequentialProcessor]:
    return processor.families, processor.ids, processor.closed, processor


def _totals(processor: SequentialProcessor, digest: Digest) -> formats.Field:
    totals = formats.Totals(
        format=formats.FORMAT,
        time=processor.clock.now,
        first_time=processor.clock.first,
        answers_crc=digest.answers,
        dead_letters_crc=digest.dead_letters,
        families=len(processor.families.by_name),
        families_created=processor.families.created,
        family_events=processor.families.events,
        ids=processor.ids.count,
        closed=processor.closed.count,
        opened=processor.opened,
        open_count=processor.open_count,
    )
    return b"partition", msgspec.json.encode(totals)
