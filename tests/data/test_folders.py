"""Which files of a folder are read, and that every other one is accounted for."""

import json
from pathlib import Path

import datasets
import pytest

from attractor_data.text.corpus import open_corpus


def folder(root, *names):
    """Each file's one document is its name."""
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(json.dumps({"text": name}) if name.endswith(".jsonl") else name)
    return str(root)


def skipped(corpus, root):
    return {Path(file).relative_to(root).as_posix(): why for file, why in corpus.skipped.items()}


@pytest.mark.parametrize(
    ("train", "validation", "test"),
    [
        ("train.jsonl", "validation.jsonl", "test.jsonl"),
        ("data/train-00000-of-00002.jsonl", "data/dev-00000-of-00001.jsonl", "data/test-00000-of-00001.jsonl"),
        ("Train/a.txt", "Val/a.txt", "Test/a.txt"),
        ("wiki.train.raw", "wiki.valid.raw", "wiki.test.raw"),
        ("Stories-train.txt", "Stories-valid.txt", "Stories_test.txt"),
        ("corpus.txt", "dev.txt", "test-01.txt"),
    ],
)
def test_splits_are_kept_apart(tmp_path, caplog, train, validation, test):
    source = folder(tmp_path, train, validation, test)
    corpus = open_corpus(source)
    assert list(corpus) == [train]
    assert skipped(corpus, tmp_path) == {validation: "the validation split", test: "the test split"}
    assert f"{test} (the test split)" in caplog.text
    assert list(open_corpus(f"{source}/**/*")) == [train]
    assert [list(open_corpus(source, split=name)) for name in ("dev", "TEST")] == [[validation], [test]]


def test_a_folder_without_the_training_split_asks_which_to_read(tmp_path):
    assert list(open_corpus(folder(tmp_path, "test.jsonl"))) == ["test.jsonl"]
    with pytest.raises(ValueError, match="no split 'train'. Pass one of test, validation"):
        open_corpus(folder(tmp_path, "dev.jsonl"))


def test_articles_are_not_mistaken_for_splits_or_metadata(tmp_path):
    names = ["blood-test.txt", "contest.txt", "license.txt", "river.txt", "state.txt"]
    assert list(open_corpus(folder(tmp_path, *names))) == names


def test_metadata_is_skipped_with_its_reason(tmp_path):
    folder(tmp_path, "part-1.jsonl", "README.md", ".ipynb_checkpoints/part-1.jsonl", "cover.png")
    (tmp_path / "metadata.json").write_text('{"rows": 1}')
    (tmp_path / "stats.csv").write_text("rows,bytes\n1,2\n")
    corpus = open_corpus(str(tmp_path))
    assert list(corpus) == ["part-1.jsonl"]
    assert skipped(corpus, tmp_path) == {
        ".ipynb_checkpoints": "hidden",
        "README.md": "a note about the data",
        "cover.png": "no known data format",
        "metadata.json": "metadata: it lacks the column",
        "stats.csv": "metadata: it lacks the column",
    }


def test_a_data_file_without_the_column_is_an_error_and_no_metadata(tmp_path):
    (tmp_path / "part-2.jsonl").write_text('{"body": "b"}')
    with pytest.raises(ValueError, match="part-2.jsonl, line 1: no column 'text'"):
        open_corpus(folder(tmp_path, "part-1.jsonl"))


def test_what_datasets_saved_is_read_without_its_caches(tmp_path):
    splits = {name: datasets.Dataset.from_dict({"text": [f"{name} 1", f"{name} 2"]}) for name in ("train", "held")}
    datasets.DatasetDict(splits).save_to_disk(tmp_path, num_shards={"train": 2, "held": 1})
    datasets.load_from_disk(tmp_path).map(lambda row: {"text": "mapped"})
    assert list(tmp_path.glob("train/cache-*.arrow"))
    assert list(open_corpus(str(tmp_path))) == list(open_corpus(str(tmp_path / "train"))) == ["train 1", "train 2"]
    assert list(open_corpus(str(tmp_path), split="held")) == ["held 1", "held 2"]


def test_links_are_followed_and_nothing_is_read_twice(tmp_path):
    root = Path(folder(tmp_path / "corpus", "a.txt"))
    (root / "more").symlink_to(folder(tmp_path / "elsewhere", "b.txt"))
    (root / "more/loop").symlink_to(root)
    (root / "again.txt").symlink_to(root / "a.txt")
    (root / "gone.txt").symlink_to(root / "nowhere")
    (root / "itself").symlink_to(root / "itself")
    corpus = open_corpus(str(root))
    assert list(corpus) == ["a.txt", "b.txt"]
    assert skipped(corpus, root) == {
        "again.txt": "the same as a.txt",
        "gone.txt": "a broken link",
        "itself": "a broken link",
        "more/loop": "the same as corpus",
    }


@pytest.mark.parametrize("metadata", [{"columns": ["text"], "data": None}, {"columns": 2, "data": [[1, 2]]}])
def test_metadata_with_the_keys_of_a_pandas_table_is_skipped(tmp_path, metadata):
    (tmp_path / "info.json").write_text(json.dumps(metadata))
    corpus = open_corpus(folder(tmp_path, "part-1.jsonl"))
    assert list(corpus) == ["part-1.jsonl"]
    assert skipped(corpus, tmp_path) == {"info.json": "metadata: it lacks the column"}


def test_a_licence_beside_a_readme_is_a_note(tmp_path):
    assert list(open_corpus(folder(tmp_path, "a.jsonl", "README.txt", "license.txt"))) == ["a.jsonl"]


def test_a_glob_skips_the_lock_file_of_an_open_document(tmp_path):
    assert list(open_corpus(folder(tmp_path, "a.txt", "~$a.txt") + "/*.txt")) == ["a.txt"]
