"""A file is decoded by its byte-order mark, else by the encoding that the user names, else as UTF-8."""

import gzip

import pytest

from attractor_data.files.encodings import AS_FIRST_GUESSED
from attractor_data.files.json_files import read_json
from attractor_data.files.lines import numbered_lines
from attractor_data.files.yaml_files import read_fields
from attractor_data.text.corpus import open_corpus

TABLE = "text\nplain\n{}\n"


def read(path, content, encoding=None):
    path.write_bytes(content)
    return list(open_corpus(str(path), encoding=encoding))


@pytest.mark.parametrize(
    ("encoding", "text"),
    [("cp1250", "Voće raste iza kuće."), ("cp1251", "an onion is лук"), ("cp1254", "soğan"), ("cp1252", "café")],
)
def test_an_encoding_is_never_guessed(tmp_path, encoding, text):
    content = TABLE.format(text).encode(encoding)
    with pytest.raises(ValueError, match=r"a\.csv, line 3: .*--encoding"):
        read(tmp_path / "a.csv", content)
    assert read(tmp_path / "a.csv", content, encoding) == ["plain", text]


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32", "utf-32-be"])
def test_wide_text_without_a_known_mark_needs_its_encoding_named(tmp_path, encoding):
    content = TABLE.format("лук").encode(encoding)
    with pytest.raises(ValueError, match=r"a\.csv.*--encoding"):
        read(tmp_path / "a.csv", content)
    assert read(tmp_path / "a.csv", content, encoding) == ["plain", "лук"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_byte_order_mark_overrides_the_named_encoding(tmp_path, encoding):
    assert read(tmp_path / "a.csv", TABLE.format("soğan").encode(encoding), "cp1251") == ["plain", "soğan"]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le"])
def test_an_earlier_run_gets_the_text_that_it_began_with(tmp_path, encoding):
    content = gzip.compress(TABLE.format("café").encode(encoding))
    assert read(tmp_path / "a.csv.gz", content, AS_FIRST_GUESSED) == ["plain", "café"]


def test_letters_and_line_ends_survive_wherever_a_large_file_is_cut(tmp_path):
    lines = [f"{'é' * (number % 4)}\n" for number in range(300_000)] + ["字" * 2**21 + "\n", "end"]
    path = tmp_path / "a [1].txt"
    path.write_bytes("".join(lines).replace("\n", "\r\n").encode())
    assert list(numbered_lines(path)) == list(enumerate(lines, 1))
    path.write_bytes(path.read_bytes() + b"\n\xe9")
    with pytest.raises(ValueError, match="line 300003: "):
        list(numbered_lines(path))


@pytest.mark.parametrize("read_settings", [read_fields, read_json])
def test_a_setting_that_does_not_decode_is_refused(tmp_path, read_settings):
    (tmp_path / "settings").write_bytes('{"data": "voće.csv"}'.encode("cp1250"))
    with pytest.raises(ValueError, match="Save the file as UTF-8"):
        read_settings(tmp_path / "settings")
