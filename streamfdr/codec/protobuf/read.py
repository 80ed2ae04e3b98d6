"""One Protobuf record to a plain document.

A proto3 field without `optional` cannot tell zero from never set, so such a zero is left out of
the document, except at `Paths.with_zeros`.
"""

from collections.abc import Callable, Iterable, Sequence
from operator import itemgetter
from typing import Any

from google.protobuf import descriptor_pb2, json_format, message_factory
from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message import DecodeError

from streamfdr.codec.meaning import Meaning, Paths
from streamfdr.codec.protobuf import fields
from streamfdr.codec.registry import framing
from streamfdr.codec.registry.schemas import Schema
from streamfdr.errors import Untestable
from streamfdr.events import MAX_DEPTH

Convert = Callable[[Any], Any]

# An empty message takes two bytes of a record, and memory for all of its fields.
MAX_FIELD_SLOTS = 1 << 25
_index_byte, _after_index_byte = itemgetter(slice(1)), itemgetter(slice(1, None))


class ProtobufReader:
    """Reads the records of one schema. Raises `ValueError` if the schema is not valid.

    `earlier` is for records that version 1 or 2 of the rules decided.
    """

    def __init__(self, schema: Schema, paths: Paths, earlier: bool) -> None:
        pool = DescriptorPool()
        try:
            for part in schema.parts:
                self._file: Any = pool.AddSerializedFile(part)
            self._outline = descriptor_pb2.FileDescriptorProto.FromString(part)
        except (TypeError, KeyError, DecodeError) as error:
            raise ValueError(f"it is not valid Protobuf ({error})") from None
        self._pool = pool
        self._paths, self._earlier, self._encryption = paths, earlier, schema.encryption
        self._messages: dict[tuple[int, ...], _Message] = {}

    def meaning(self, body: bytes) -> Meaning:
        try:
            return self._message(_indexes(body)[0]).meaning
        except Untestable:  # as `read` will say
            return Meaning()

    def read(self, body: bytes) -> dict[str, Any]:
        indexes, start = _indexes(body)
        return self._message(indexes).read(body[start:])

    def read_all(self, bodies: Sequence[bytes]) -> list[dict[str, Any]] | None:
        """Quicker, if they are all sound and of the file's first message. If not, None."""
        if not self._outline.message_type or set(map(_index_byte, bodies)) != {b"\0"}:
            return None
        return self._message((0,)).read_all(list(map(_after_index_byte, bodies)))

    def _message(self, indexes: tuple[int, ...]) -> "_Message":
        if indexes not in self._messages:
            descriptor = self._descriptor(indexes)
            zeros = self._paths.with_zeros - fields.doubled(descriptor, self._paths)
            meaning = fields.meaning_of(descriptor, self._paths, self._encryption)
            if self._earlier:
                meaning.edits.clear()
            self._messages[indexes] = _Message(descriptor, zeros, meaning)
        return self._messages[indexes]

    def _descriptor(self, indexes: tuple[int, ...]) -> Any:
        names, choices = [self._outline.package], self._outline.message_type
        for index in indexes:
            if index >= len(choices):
                raise _mismatch()
            names.append(choices[index].name)
            choices = choices[index].nested_type
        return self._pool.FindMessageTypeByName(".".join(filter(None, names)))


def _mismatch() -> Untestable:
    return Untestable(
        "malformed",
        "The record is cut short or damaged, or was not written with the Protobuf schema that it "
        "names.",
    )


def _indexes(body: bytes) -> tuple[tuple[int, ...], int]:
    """The path to the record's message in its file, and where the message begins."""
    if body[:1] == b"\0":
        return (0,), 1
    numbers: list[int] = []
    number = shift = 0
    for at, byte in enumerate(body[: 5 * MAX_DEPTH]):
        number |= (byte & 0x7F) << shift
        shift += 7
        if byte < 0x80:
            if number & 1:  # negative, in zigzag coding
                break
            numbers.append(number >> 1)
            number = shift = 0
            if len(numbers) > numbers[0]:
                return tuple(numbers[1:]) or (0,), at + 1
    raise _mismatch()


class _Message:
    """Reads one type of message."""

    def __init__(self, descriptor: Any, zeros: set[str], meaning: Meaning) -> None:
        self.meaning = meaning
        self._parse = message_factory.GetMessageClass(descriptor).FromString
        self._converter = _Converter(descriptor, zeros, 1)
        self._most_bytes = 2 * MAX_FIELD_SLOTS // _widest_in_lists(descriptor)

    def read(self, data: bytes) -> dict[str, Any]:
        if len(data) > self._most_bytes:
            raise Untestable(
                "over_limit",
                f"The record has {len(data):,} bytes, and with messages of so many fields in its "
                f"lists the limit is {self._most_bytes:,}. Send shorter lists.",
            )
        try:
            return self.meaning.apply([self._converter.convert(self._parse(data))])[0]
        except (DecodeError, UnicodeDecodeError):
            raise _mismatch() from None

    def read_all(self, records: list[bytes]) -> list[dict[str, Any]] | None:
        if sum(map(len, records)) > self._most_bytes:
            return None
        try:
            return self.meaning.apply(self._converter.convert_all(map(self._parse, records)))
        except (DecodeError, UnicodeDecodeError, Untestable, KeyError):  # the last, for extensions
            return None


def _widest_in_lists(root: Any) -> int:
    """The most fields of any message that a record can hold many of."""
    seen, waiting = set(), [(root, False)]
    while waiting:
        if (item := waiting.pop()) not in seen:
            seen.add(item)
            descriptor, many = item
            inner = (field for field in descriptor.fields if field.message_type)
            waiting += [(field.message_type, many or field.is_repeated) for field in inner]
    return max([1, *(len(descriptor.fields) for descriptor, many in seen if many)])


class _Converter:
    """Turns the messages at one place in a record into dicts."""

    def __init__(self, descriptor: Any, zeros: Iterable[str], depth: int) -> None:
        if depth > MAX_DEPTH:
            message = f"The record is nested deeper than the limit of {MAX_DEPTH}. Flatten it."
            raise Untestable("over_limit", message)
        self._zeros, self._depth = set(zeros), depth
        # Each field's name and converter, made when it is first met, as a schema may be recursive.
        self._fields: dict[Any, tuple[str, Convert | None]] = {}
        self._names = {field: field.name for field in descriptor.fields}
        self._defaults = {}
        for field in descriptor.fields:
            if field.name in self._zeros and not (field.has_presence or field.is_repeated):
                convert = self._of_value(field)
                zero = field.default_value
                self._defaults[field.name] = convert(zero) if convert else zero

    def convert(self, message: Any) -> dict[str, Any]:
        document, known = self._defaults.copy(), self._fields
        for field, value in message.ListFields():  # which leaves out the zeros without presence
            if field not in known:
                known[field] = field.name, self._of_field(field)
            name, convert = known[field]
            document[name] = convert(value) if convert else value
        return document

    def convert_all(self, messages: Iterable[Any]) -> list[dict[str, Any]]:
        """`convert` for each, a field at a time."""
        names = self._names
        documents = [{names[field]: x for field, x in each.ListFields()} for each in messages]
        for field, name in names.items():
            if field not in self._fields:
                self._fields[field] = name, self._of_field(field)
            if convert := self._fields[field][1]:
                for document in documents:
                    if name in document:
                        document[name] = convert(document[name])
        return list(map(self._defaults.__or__, documents)) if self._defaults else documents

    def _of_field(self, field: Any) -> Convert | None:
        if field.message_type and field.message_type.GetOptions().map_entry:
            entry = self._of_value(field.message_type.fields_by_name["value"]) or _unchanged
            # A map's order differs from one process to the next.
            return lambda entries: {str(key): entry(entries[key]) for key in sorted(entries)}
        convert = self._of_value(field)
        if not field.is_repeated:
            return convert
        return list if convert is None else lambda items: list(map(convert, items))

    def _of_value(self, field: Any) -> Convert | None:
        if field.type == FieldDescriptor.TYPE_BYTES:
            return framing.as_text
        if field.type == FieldDescriptor.TYPE_STRING and not _checks_utf8(field):
            return _text
        if field.enum_type:
            names = {value.number: value.name for value in reversed(field.enum_type.values)}
            return lambda number: names.get(number, number)
        if not (inner := field.message_type):
            return None
        if inner.file.name == "google/protobuf/wrappers.proto":
            convert = self._of_value(inner.fields[0]) or _unchanged
            return lambda wrapper: convert(wrapper.value)
        if inner.full_name in _WELL_KNOWN:
            return _WELL_KNOWN[inner.full_name]
        head = f"{field.name}."
        zeros = [path.removeprefix(head) for path in self._zeros if path.startswith(head)]
        return _Converter(inner, zeros, self._depth + 1).convert


def _unchanged(value: Any) -> Any:
    return value


def _checks_utf8(field: Any) -> bool:
    """Whether it is certain that parsing has refused bad text. Under proto2 it comes as bytes."""
    return not (field.has_presence or field.is_repeated)


def _text(value: str | bytes) -> str:
    return value if isinstance(value, str) else value.decode()


def _struct(message: Any) -> Any:
    try:
        return json_format.MessageToDict(message)
    except (ValueError, json_format.Error):  # it holds a number that JSON lacks
        return "NaN"


_WELL_KNOWN: dict[str, Convert] = {
    "google.protobuf.Timestamp": lambda time: time.seconds * 1000 + time.nanos // 1_000_000,
    "google.protobuf.Struct": _struct,
    "google.protobuf.Value": _struct,
    "google.protobuf.ListValue": _struct,
    "confluent.type.Decimal": lambda number: framing.decimal(number.value, number.scale),
}
