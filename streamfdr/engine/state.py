"""A partition's state to the named fields that `stored` describes, and back."""

import struct
from collections.abc import Iterable, Iterator

import msgspec

from streamfdr.engine import stored
from streamfdr.engine.answers import Digest
from streamfdr.engine.desks.sequential import Desk
from streamfdr.engine.families import Families
from streamfdr.engine.window import Window
from streamfdr.errors import NewerFormat, StateError


def fields(desk: Desk, digest: Digest) -> Iterator[stored.Field]:
    yield _totals(desk, digest)
    for part in _parts(desk):
        yield from part.fields()


def changes(desk: Desk, digest: Digest) -> Iterator[stored.Change]:
    yield _totals(desk, digest)
    for part in _parts(desk):
        yield from part.changes()


def mark_saved(desk: Desk) -> None:
    for part in _parts(desk):
        part.mark_saved()


def load(desk: Desk, named: Iterable[stored.Field], owner: str) -> Digest:
    """Fill a new desk."""
    saved: stored.Saved = {}
    for name, data in named:
        kind, _, rest = name.partition(b":")
        saved.setdefault(kind, {})[rest] = data
    saved.pop(b"header", None)  # a snapshot's
    try:
        return _load(desk, saved)
    except StateError:
        raise
    except (KeyError, ValueError, struct.error, msgspec.DecodeError) as error:
        cause = "a field is missing" if isinstance(error, KeyError) else error
        raise StateError(
            f"The saved state of {owner} is damaged ({cause}). "
            "Rebuild it from the input topic, or import an export."
        ) from error


def _load(desk: Desk, saved: stored.Saved) -> Digest:
    data = saved[b"partition"].pop(b"")
    if (version := msgspec.json.decode(data, type=stored.Format).format) > stored.FORMAT:
        raise NewerFormat(
            f"The saved state has format {version}, and this release reads up to "
            f"{stored.FORMAT}. Run the release that wrote it, or a later one."
        )
    totals = msgspec.json.decode(data, type=stored.Totals)
    desk.clock.now, desk.clock.first = totals.time, totals.first_time
    desk.opened = totals.opened
    desk.families.restore(saved, totals.families_created, totals.family_events)
    desk.ids.restore(saved, totals.ids)
    desk.closed.restore(saved, totals.closed)
    desk.restore(saved)
    if (len(desk.families.by_name), desk.open_count) != (totals.families, totals.open_count):
        raise ValueError("it has the wrong number of families or of open tests")
    if any(saved.values()):
        raise ValueError("it has a field that does not belong")
    mark_saved(desk)
    return Digest(totals.answers_crc, totals.dead_letters_crc)


def _parts(desk: Desk) -> tuple[Families, Window, Window, Desk]:
    return desk.families, desk.ids, desk.closed, desk


def _totals(desk: Desk, digest: Digest) -> stored.Field:
    totals = stored.Totals(
        format=stored.FORMAT,
        time=desk.clock.now,
        first_time=desk.clock.first,
        answers_crc=digest.answers,
        dead_letters_crc=digest.dead_letters,
        families=len(desk.families.by_name),
        families_created=desk.families.created,
        family_events=desk.families.events,
        ids=desk.ids.count,
        closed=desk.closed.count,
        opened=desk.opened,
        open_count=desk.open_count,
    )
    return b"partition", msgspec.json.encode(totals)
