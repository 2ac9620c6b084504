import bz2
import csv
import gzip
import io
import json
import lzma

import pyarrow as pa
import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st
from pyarrow import parquet

from attractor_data.files import lines as text_files
from attractor_data.text.corpus import open_corpus
from attractor_data.text.documents import read_documents
from helpers import SHARED, needs_shared, stories

DOCUMENTS = ["Café crème, “quoted”; and €5.", '  Two\nlines with "quotes"', "plain"]


def as_csv(rows, **style):
    text = io.StringIO()
    csv.writer(text, lineterminator="\n", **style).writerows(rows)
    return text.getvalue()


CLEAN = {
    "a.jsonl": "".join(json.dumps({"id": 1, "text": text}, ensure_ascii=False) + "\n" for text in DOCUMENTS),
    "a.csv": as_csv([("id", "text"), *enumerate(DOCUMENTS)]),
    "a.txt": "\n".join(DOCUMENTS) + "\n",
}
SAVED_AS = {
    "utf-8": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 big-endian": lambda text: f"\ufeff{text}".encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "empty rows": lambda text: ("\n" + text.replace("\n", "\n \n", 1) + "\n\n").encode(),
    "no last newline": lambda text: text.rstrip("\n").encode(),
}


def read(tmp_path, name, content, **options):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return list(open_corpus(str(tmp_path / name), **options))


@pytest.mark.parametrize("name", CLEAN)
@pytest.mark.parametrize("style", SAVED_AS)
def test_a_file_as_people_save_it_gives_the_same_documents(tmp_path, name, style):
    text = "\n".join(DOCUMENTS).replace("\n", "\n\n", style == "empty rows")  # there, a blank line is part of the text
    expected = [text] if name == "a.txt" else DOCUMENTS
    assert read(tmp_path, name, SAVED_AS[style](CLEAN[name])) == expected


@pytest.mark.parametrize(
    "text",
    [
        as_csv([("id", "text"), *enumerate(DOCUMENTS)], delimiter=";"),
        as_csv([("TEXT ", "id"), *((text, 1) for text in DOCUMENTS)], delimiter="\t"),
        "sep=;\n" + as_csv([("id", "text"), *enumerate(DOCUMENTS)], delimiter=";"),
        "My export of 2026\n\n" + CLEAN["a.csv"] + ",\n7,\n",
    ],
    ids=["semicolons", "tabs and capitals", "declared separator", "title and empty cells"],
)
def test_csv_from_a_spreadsheet_gives_the_same_documents(tmp_path, text):
    assert read(tmp_path, "a.CSV", text) == DOCUMENTS


@pytest.mark.parametrize(("suffix", "module"), [("gz", gzip), ("bz2", bz2), ("xz", lzma), ("zst", zstandard)])
def test_compressed_files_are_read(tmp_path, suffix, module):
    assert read(tmp_path, f"a.jsonl.{suffix}", module.compress(CLEAN["a.jsonl"].encode("utf-16"))) == DOCUMENTS


@given(
    texts=st.lists(
        st.text(st.characters(codec="utf-8", exclude_characters="\r\ufeff\0\x1a")).filter(str.strip), min_size=1
    ),
    separator=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_text_survives_csv_and_json_lines(tmp_path_factory, texts, separator, encoding):
    folder = tmp_path_factory.mktemp("any")
    (folder / "a.csv").write_bytes(as_csv([("n", "text"), *enumerate(texts)], delimiter=separator).encode(encoding))
    (folder / "a.jsonl").write_bytes(
        "\n".join(json.dumps({"text": t}, ensure_ascii=False) for t in texts).encode(encoding)
    )
    assert list(read_documents(folder / "a.csv")) == list(read_documents(folder / "a.jsonl")) == texts


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.jsonl", '{"text": "a"}\n{"body": "b"}\n', r"a\.jsonl, line 2: no column 'text'.*'body'.*--text_column"),
        ("a.jsonl", '{"text": "a"}\n\n{"text": "b\n', r"a\.jsonl, line 3, column \d+: not valid JSON.*Fix or remove"),
        ("a.jsonl", '{"text": ["a"]}', "line 1: 'text' holds list"),
        ("a.json", '[{"text": "a"},', "cut short"),
        ("a.csv", "id,body\n1,a\n", r"a\.csv, line 1: no column 'text'.*'body'"),
        ("a.csv", "id,text\n1,a\n2,b,c\n", r"a\.csv, line 3: broken CSV.*quotes"),
        ("a.csv", 'id,text\n1,"open\n2,b\n', r"a\.csv, line 2: broken CSV"),
        ("a.txt", "naïve\n".encode() + "café\n".encode("cp1252"), "line 2: this is not valid UTF-8"),
        ("a.txt", "Привет, мир\n".encode("cp1251"), r"a\.txt, line 1: .*--encoding"),
        ("a.txt", " \n\n", "holds no text"),
        ("a.jsonl.gz", gzip.compress(CLEAN["a.jsonl"].encode())[:-12], "damaged or cut short"),
        ("a.jsonl.gz", CLEAN["a.jsonl"], "damaged or cut short"),
        ("a.parquet", b"PAR1 cut short", "not a whole parquet file"),
        ("a.xlsx", b"PK cut short", "not a whole Excel workbook.*Save it again"),
        ("a.xls", b"old", r"workbook.*Save it as \.xlsx"),
        ("a.docx", b"PK", "has no data file"),
    ],
)
def test_a_bad_file_is_named_with_the_place_and_the_fix(tmp_path, name, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, name, content)


def test_an_overlong_line_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(text_files, "MAX_RECORD_CHARACTERS", 100)
    with pytest.raises(ValueError, match="line 2: longer than the limit of 100"):
        read(tmp_path, "a.csv", "text\n" + "x" * 500)


def test_parquet_is_cleaned_like_the_rest(tmp_path):
    texts = ["\ufeff" + DOCUMENTS[0], None, DOCUMENTS[1].replace("\n", "\r\n"), " ", DOCUMENTS[2]]
    parquet.write_table(pa.table({"Body": texts, "n": range(5)}), tmp_path / "a.parquet", row_group_size=2)
    assert list(open_corpus(str(tmp_path / "a.parquet"), column="body")) == DOCUMENTS
    with pytest.raises(ValueError, match=r"a\.parquet: no column 'text'"):
        open_corpus(str(tmp_path / "a.parquet"))
    with pytest.raises(ValueError, match="holds int64, not text"):
        open_corpus(str(tmp_path / "a.parquet"), column="n")


def test_a_folder_or_a_glob_gathers_its_files(tmp_path):
    (tmp_path / "deep").mkdir()
    parquet.write_table(pa.table({"text": ["from parquet"]}), tmp_path / "deep/b.parquet")
    for name, text in {"a.txt": "from text", "README.md": "no data", "._a.txt": "no data", "c.png": "no data"}.items():
        (tmp_path / name).write_text(text)
    assert list(open_corpus(str(tmp_path))) == ["from text", "from parquet"]
    assert list(open_corpus(str(tmp_path / "**/*.parquet"))) == ["from parquet"]
    with pytest.raises(FileNotFoundError, match="does not exist"):
        open_corpus(str(tmp_path / "*.csv"))


def test_a_long_plain_text_is_cut_at_line_ends_and_loses_nothing(tmp_path):
    lines = stories(300)
    documents = read(tmp_path, "book.txt", "\n".join(lines))
    assert len(documents) > 5 and "\n".join(documents).splitlines() == lines


def test_a_changed_file_is_staged_again(tmp_path):
    assert read(tmp_path, "a.txt", "before") == ["before"]
    assert read(tmp_path, "a.txt", "afterwards") == ["afterwards"]


@needs_shared
def test_real_fineweb_rows_are_read():
    path = SHARED / "data/other-text/fineweb-not-edu-10rows.parquet"
    assert list(open_corpus(str(path))) == parquet.read_table(path)["text"].to_pylist()
