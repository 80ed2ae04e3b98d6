"""Configs, tables and validation sets are opened alike, however they were saved."""

import gzip
import io
import subprocess
import sys
from types import SimpleNamespace

import pytest

import streamfdr
from streamfdr import text
from streamfdr.errors import ConfigError
from streamfdr.faust_app import add_agents


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("word", ["a", "größe", "实验组一", "Тест", "実験", "😀", "x😀"])
@pytest.mark.parametrize("repeats", [1, 200])
def test_unicode_text_is_read_in_any_script(tmp_path, encoding, word, repeats):
    content = f"p,{word * repeats}\n0.1,{word}\n"
    (tmp_path / "f").write_text(content, encoding)
    assert text.read_text(tmp_path / "f", 1 << 20) == content


def test_windows_1252_is_recognised_late_in_a_file(tmp_path):
    content = "a,0.1\n" * 20_000 + "größe,0.2\n"
    (tmp_path / "f").write_text(content, "cp1252")
    assert text.read_text(tmp_path / "f", 1 << 20) == content


@pytest.mark.parametrize(
    "data",
    [
        "größe\n".encode() + "größe\n".encode("cp1252"),
        b"a,0.1\n" * 200_000 + "größe\n".encode("cp1252"),
        "größe\n".encode("utf-16")[:-1],
    ],
    ids=["mixed", "after the sample", "cut short"],
)
def test_text_in_no_one_encoding_is_refused(tmp_path, data):
    (tmp_path / "f").write_bytes(data)
    with pytest.raises(text.UnreadableFile, match="Save it as UTF-8"):
        text.read_text(tmp_path / "f", 2 << 20)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("shift", range(3))
def test_a_sample_may_end_inside_a_character(tmp_path, encoding, shift):
    content = "p" + "x" * shift + "\n" + "a😀实😀😀😀😀,0.1\n" * 50_000
    (tmp_path / "f").write_text(content, encoding)
    assert text.read_text(tmp_path / "f", 4 << 20) == content


@pytest.mark.parametrize("word", ["ñ", "×", "°", "µg", "ÀÉÎÕÜ", "“q”"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16-le"])
def test_a_short_text_is_not_taken_for_another_encoding(tmp_path, word, encoding):
    for content in (f"id;p\n{word};0.46\n", f"id;p\n{word}0;0.46\n{word}1;0.87\n"):
        (tmp_path / "f").write_text(content, encoding)
        assert text.read_text(tmp_path / "f", 1 << 20) == content


def test_compression_is_recognised_by_content_and_starts_no_program(tmp_path, monkeypatch):
    import xopen  # noqa: F401  (it needs the real Popen while it is imported)

    monkeypatch.setattr(subprocess, "Popen", None)
    (tmp_path / "plain.gz").write_text("a\n")
    (tmp_path / "packed.csv").write_bytes(gzip.compress(b"a\n"))
    assert text.read_text(tmp_path / "plain.gz", 1 << 20) == "a\n"
    assert text.read_text(tmp_path / "packed.csv", 1 << 20) == "a\n"


def test_a_pipe_that_gives_one_byte_at_a_time_is_decompressed():
    class Trickle(io.BytesIO):
        def readinto(self, buffer):
            return super().readinto(memoryview(buffer)[:1])

    with text.open_text(io.BufferedReader(Trickle(gzip.compress(b"a\n")))) as file:
        assert file.read_lines(10) == ["a", ""]


def test_the_size_limit_is_exact_and_applies_after_decompression(tmp_path):
    (tmp_path / "f").write_bytes(gzip.compress(b"a" * 2**20))
    assert len(text.read_text(tmp_path / "f", 2**20)) == 2**20
    (tmp_path / "f").write_bytes(gzip.compress(b"a" * (2**20 + 1)))
    with pytest.raises(text.UnreadableFile, match="limit of 1 MiB"):
        text.read_text(tmp_path / "f", 2**20)


def test_damaged_compressed_data_is_refused(tmp_path):
    (tmp_path / "f").write_bytes(gzip.compress(b"a\n")[:10] + b"\xff" * 40)
    with pytest.raises(text.UnreadableFile, match="damaged"):
        text.read_text(tmp_path / "f", 2**20)


def test_faust_reads_a_utf_16_config(tmp_path, monkeypatch):
    installed = []
    agents = SimpleNamespace(install=lambda app, settings: installed.append(settings))
    monkeypatch.setitem(sys.modules, "streamfdr.faust_app.agents", agents)
    config = "policies:\n  größe: {input: a, output: b, procedure: saffron}\n"
    (tmp_path / "c.yaml").write_text(config, "utf-16")
    add_agents(None, tmp_path / "c.yaml")
    assert list(installed[0].policies) == ["größe"]


def validation_set(tmp_path, content):
    (tmp_path / "v.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return streamfdr.procedure("cw-lord++", validation=tmp_path / "v.csv").params["validation"]


@pytest.mark.parametrize(
    "content",
    [
        "x,label\n0.5,0\n1.25,1\n",
        "x;label\n0.5;0\n1.25;1\n",
        "x;label\n0,5;0\n1,250;1\n",
        '"x";"label"\n0,5;0\n1,25;1\n',
        'x,label\n"0,5",0\n"1,25",1\n',
        "x\tLABEL\n0.5\t0\n1.25\t1\n".encode("utf-16"),
        "Known tests\n\nx; Label\n;\n0,5;0\n\n1,25;1\n;\n",
        gzip.compress(b"x,label\n0.5,0\n1.25,1\n", mtime=0),
    ],
)
def test_a_validation_set_is_read_like_any_table(tmp_path, content):
    expected = {"features": [[0.5], [1.25]], "labels": [0, 1], "names": ["x"]}
    assert validation_set(tmp_path, content) == expected


def test_a_number_that_could_be_thousands_is_refused(tmp_path):
    with pytest.raises(ConfigError, match="line 2, has '1,250', which could be thousands"):
        validation_set(tmp_path, "x;label\n1,250;0\n3;1\n")
