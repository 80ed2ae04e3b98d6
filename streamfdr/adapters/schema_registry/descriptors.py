"""A Protobuf schema as file descriptors, whether the registry gave those or .proto text."""

import base64
import importlib
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path, PurePosixPath

from google.protobuf.descriptor_pb2 import DescriptorProto, FileDescriptorProto, FileDescriptorSet
from google.protobuf.message import DecodeError

from streamfdr.codec.registry.schemas import SchemaMissing

_ROOT = "streamfdr-root.proto"
_COMPILE_SECONDS = 60
# Confluent's Java code prints a map as a message with an option that protoc reserves for itself.
# Another option, which means nothing to us, takes its place while the text is compiled.
_MAP_ENTRY = re.compile(r"\boption\s+map_entry\s*=\s*true\b")
_STAND_IN = "option no_standard_descriptor_accessor = true"
# A schema may import these, and Google's files, without a reference. Confluent's own modules for
# them would need all of its registry client's dependencies.
_CONFLUENT = {
    "confluent/type/decimal.proto": """
        syntax = "proto3";
        package confluent.type;
        message Decimal { bytes value = 1; uint32 precision = 2; int32 scale = 3; }
    """,
    "confluent/types/decimal.proto": """
        syntax = "proto3";
        import public "confluent/type/decimal.proto";
    """,
    "confluent/type/variant.proto": """
        syntax = "proto3";
        package confluent.type;
        message Variant { bytes metadata = 1; bytes value = 2; }
    """,
    "confluent/meta.proto": """
        syntax = "proto3";
        package confluent;
        import "google/protobuf/descriptor.proto";
        message Rule { string name = 1; string doc = 2; string expr = 3; string sql = 4; }
        message Meta {
            string doc = 1; map<string, string> params = 2; repeated string tags = 3;
            repeated Rule rules = 4;
        }
        extend google.protobuf.FileOptions { Meta file_meta = 1088; }
        extend google.protobuf.MessageOptions { Meta message_meta = 1088; }
        extend google.protobuf.FieldOptions { Meta field_meta = 1088; }
        extend google.protobuf.EnumOptions { Meta enum_meta = 1088; }
        extend google.protobuf.EnumValueOptions { Meta enum_value_meta = 1088; }
    """,
}


def descriptors(schema: str, references: Mapping[str, str]) -> tuple[bytes, ...]:
    """The schema's file last, after all that it imports. Raises `ValueError` if it is not valid."""
    files = _Files({**_CONFLUENT, **references, _ROOT: schema})
    files.add(_ROOT)
    return tuple(file.SerializeToString() for file in files.ordered.values())


class _Files:
    """Collects files, each after those that it imports."""

    def __init__(self, sources: Mapping[str, str]) -> None:
        self.ordered: dict[str, FileDescriptorProto] = {}
        self._begun: set[str] = set()
        self._texts: dict[str, str] = {}
        self._parsed: dict[str, FileDescriptorProto] = {}
        for name, source in sources.items():
            try:
                file = FileDescriptorProto.FromString(base64.b64decode(source, validate=True))
            except (ValueError, DecodeError):
                self._texts[name] = source
            else:
                file.name = name  # as its importers know it
                self._parsed[name] = file

    def add(self, name: str) -> None:
        if name in self._begun:
            return
        self._begun.add(name)
        if name not in self._parsed:
            self._parsed[name] = self._compile(name) if name in self._texts else _built_in(name)
        for imported in self._parsed[name].dependency:
            self.add(imported)
        self.ordered[name] = self._parsed[name]

    def _compile(self, name: str) -> FileDescriptorProto:
        """Run protoc, in a process of its own since it reports errors only by printing them."""
        for file in list(self._parsed):  # any of them may be imported, with its own imports
            for imported in self._parsed[file].dependency:
                if imported not in self._parsed and imported not in self._texts:
                    self._parsed[imported] = _built_in(imported)
        for file in _google_types(self._texts.values()):
            self._parsed.setdefault(file, _built_in(file))
        try:
            with tempfile.TemporaryDirectory() as folder:
                compiled = self._run_protoc(name, Path(folder))
        except (OSError, subprocess.TimeoutExpired) as error:
            message = f"Cannot compile a Protobuf schema: {error}. Check that TMPDIR is writable."
            raise SchemaMissing("no_registry", message) from None
        for each in compiled.file:
            _restore_maps(each.message_type)
        self._parsed = {file.name: file for file in compiled.file} | self._parsed
        return self._parsed[name]

    def _run_protoc(self, name: str, folder: Path) -> FileDescriptorSet:
        for file, text in self._texts.items():
            if file.startswith(("/", "-", "@")) or ".." in PurePosixPath(file).parts:
                raise ValueError(f"it imports {file!r}, which is not a plain relative path")
            path = folder / "sources" / file
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(_MAP_ENTRY.sub(_STAND_IN, text), "utf-8")
        known = FileDescriptorSet(file=self._parsed.values())
        (folder / "in").write_bytes(known.SerializeToString())
        options = ["-Isources", "--descriptor_set_in=in", "--include_imports", "-oout", name]
        command = [sys.executable, "-m", "grpc_tools.protoc", *options]
        run = subprocess.run(
            command, cwd=folder, capture_output=True, timeout=_COMPILE_SECONDS, check=False
        )
        if run.returncode:
            errors = run.stderr.decode(errors="replace").replace(_ROOT, "line").split()
            raise ValueError(" ".join(errors)[:300].rstrip("."))
        return FileDescriptorSet.FromString((folder / "out").read_bytes())


def _restore_maps(messages: Iterable[DescriptorProto]) -> None:
    for message in messages:
        is_entry = [field.name for field in message.field] == ["key", "value"]
        if is_entry and message.options.no_standard_descriptor_accessor:
            message.options.map_entry = True
        _restore_maps(message.nested_type)


def _google_types(texts: Iterable[str]) -> set[str]:
    """The files of `google/type` that these import. protoc has only `google/protobuf`."""
    return {name for text in texts for name in re.findall(r'"(google/type/\w+\.proto)"', text)}


def _built_in(name: str) -> FileDescriptorProto:
    if re.fullmatch(r"google/(protobuf|type)/\w+\.proto", name):
        with suppress(ImportError):
            module = importlib.import_module(name.removesuffix(".proto").replace("/", ".") + "_pb2")
            return FileDescriptorProto.FromString(module.DESCRIPTOR.serialized_pb)
    raise ValueError(f"it imports {name!r}, and has no reference to it")
