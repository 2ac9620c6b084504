"""Tables from Excel, JSON's numbers and booleans, and rows that are read in batches."""

import csv
import datetime
import io
import json
from unittest import mock

import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from attractor_data.files import lines
from attractor_data.files.columns import RowBatch
from attractor_data.files.reading_notes import ReadingNotes
from attractor_data.files.tables import table_rows
from attractor_data.puzzles.sources import read_puzzles
from attractor_data.sequences.reading import read_sequences
from attractor_data.text.column_detection import ColumnOptions, detect_layout
from attractor_data.text.corpus import open_corpus
from attractor_data.text.document_arrays import convert_plain_pairs
from attractor_data.text.row_documents import row_documents

HEADER = ["question", "answer"]
PAIRS = [["Where is the basil?", "By the café."], ['Which "bed"?', "Bed 1,\nor bed 2."], ["Which code?", "007"]]


def pairs_in(source, **options):
    return [[turn["content"] for turn in chat.messages] for chat in open_corpus(str(source), **options)]


def write_workbook(path, change=None, **sheets):
    workbook = openpyxl.Workbook()
    workbook.remove(workbook.active)
    for title, rows in sheets.items():
        sheet = workbook.create_sheet(title)
        for row in rows:
            sheet.append(row)
    if change:
        change(workbook)
    workbook.save(path)
    return path


def write_unicode_text(path, header):
    pd.DataFrame(PAIRS, columns=header).to_csv(path, sep="\t", index=False, encoding="utf-16", lineterminator="\r\n")
    return path


def test_a_workbook_is_read_from_the_sheet_that_has_the_columns(tmp_path):
    rows = [["My questions"], [], HEADER, PAIRS[0], [], *PAIRS[1:]]
    path = write_workbook(tmp_path / "a.xlsx", About=[["Made in May"]], Questions=rows, Empty=[])
    assert pairs_in(path) == PAIRS
    assert [[row.prompt, *row.labels] for row in read_sequences(str(path))] == PAIRS


def test_the_cells_of_a_workbook_are_read_as_excel_shows_them(tmp_path):
    cells = [
        (12, "General", "12"),
        (0.1 + 0.2, "General", "0.3"),
        (19.9, "0.00", "19.90"),
        (7, "000", "007"),
        (0.25, "0%", "25%"),
        (True, "General", "TRUE"),
        (datetime.date(2024, 2, 1), "dd/mm/yyyy", "2024-02-01"),
    ]

    def set_formats(workbook):
        for number, (_, number_format, _) in enumerate(cells, 2):
            workbook["Sheet"].cell(number, 2).number_format = number_format

    path = write_workbook(tmp_path / "a.xlsx", set_formats, Sheet=[HEADER, *(["Which?", cell[0]] for cell in cells)])
    assert [answer for _, answer in pairs_in(path)] == [shown for _, _, shown in cells]


@pytest.mark.parametrize(
    ("sheets", "message"),
    [
        ({"Train": [HEADER, *PAIRS], "Test": [HEADER, *PAIRS]}, "sheets 'Train', 'Test'. Hide all but one"),
        ({"One": [["Frage", "Antwort"], *PAIRS]}, "sheet 'One', row 1: no column 'text'.*'Frage'"),
        ({"One": [HEADER, PAIRS[0], ["1 / 0?", "#DIV/0!"]]}, "sheet 'One', row 3: .*#DIV/0!"),
    ],
)
def test_a_doubtful_workbook_is_refused_with_the_place(tmp_path, sheets, message):
    with pytest.raises(ValueError, match=message):
        pairs_in(write_workbook(tmp_path / "a.xlsx", **sheets))


def test_a_folder_skips_a_workbook_that_was_exported_or_lacks_the_columns(tmp_path):
    pd.DataFrame(PAIRS, columns=HEADER).to_csv(tmp_path / "a.csv")
    write_workbook(tmp_path / "a.xlsx", Sheet=[HEADER, *PAIRS])
    write_workbook(tmp_path / "b.xlsx", Sheet=[HEADER, PAIRS[0]])
    write_workbook(tmp_path / "costs.xlsx", Sheet=[["month", "euros"], ["May", 3]])
    assert pairs_in(tmp_path) == [*PAIRS, PAIRS[0]]


def test_a_workbook_of_puzzles_is_read(tmp_path):
    path = write_workbook(tmp_path / "a.xlsx", Sheet=[["id", "puzzle"], [1, "123" + "." * 78]])
    assert len(read_puzzles(path, "sudoku")) == 1


def test_excels_unicode_text_is_a_table(tmp_path):
    path = write_unicode_text(tmp_path / "a.txt", HEADER)
    assert pairs_in(path) == PAIRS
    assert [[row.prompt, *row.labels] for row in read_sequences(str(path))] == PAIRS


def test_excels_unicode_text_with_other_names_asks_for_the_columns(tmp_path):
    path = write_unicode_text(tmp_path / "a.txt", ["Frage", "Antwort"])
    with pytest.raises(ValueError, match="'Frage'.*--input_column"):
        pairs_in(path)
    assert pairs_in(path, input_column="Frage", label_column="Antwort") == PAIRS


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_prose_with_tabs_stays_prose(tmp_path, encoding):
    text = "Text\n\tThe question\n1.\tan item\nThe end."
    (tmp_path / "a.txt").write_text(text, encoding)
    assert list(open_corpus(str(tmp_path / "a.txt"))) == [text]


@pytest.mark.parametrize(("name", "layout"), [("a.jsonl", "{}"), ("a.json", "[{}]")])
def test_numbers_and_booleans_of_json_stay_as_written(tmp_path, name, layout):
    literals = ["true", "false", "19.90", "2.0", "0.50", "1e3", "100.00", "12"]
    records = [f'{{"question": {literal}, "answer": {literal}}}' for literal in literals]
    (tmp_path / name).write_text(layout.format((",\n" if name == "a.json" else "\n").join(records)))
    assert pairs_in(tmp_path / name) == [[literal, literal] for literal in literals]


def test_a_fault_after_many_batches_is_named_by_its_line(tmp_path):
    (tmp_path / "a.csv").write_text("question,answer\n" + 'a,"two\nlines"\n' * 20_000 + "a,b,c\n")
    with pytest.raises(ValueError, match="line 40002: broken CSV"):
        pairs_in(tmp_path / "a.csv")
    record = json.dumps({"question": "a", "answer": "b"}, indent=1) + "\n"
    (tmp_path / "a.jsonl").write_text(record * 10_000 + '{"question": "a", "answer": {}}')
    with pytest.raises(ValueError, match="line 40001: "):
        pairs_in(tmp_path / "a.jsonl")


def converted_both_ways(names, question, answer):
    layout = detect_layout(ColumnOptions(), "", names)
    columns = dict.fromkeys(names, [""] * 100) | {names[0]: ["a"] * 99 + [question], names[1]: ["b"] * 99 + [answer]}
    batch = RowBatch("line", range(100), names, columns)
    one_by_one = (
        each for place, cells in batch.rows() for each in row_documents(layout, cells, place, ReadingNotes(), True)
    )
    return convert_plain_pairs(layout, batch), one_by_one


NAMES = st.sampled_from([HEADER, ["Prompt", "completion"], ["instruction", "output", "input"], ["query", "answers"]])
CELLS = (
    st.text()
    | st.text('a \n\t\r"\\[{é\ufeff\0\x85\u2003', max_size=4)
    | st.sampled_from(["\ud83d", "['a', 'b']", "<think>a</think>b", 3, None, b"a"])
)


@given(NAMES, CELLS, st.booleans())
def test_a_batch_gives_the_documents_that_its_rows_give_one_by_one(names, cell, is_question):
    together, one_by_one = converted_both_ways(names, *((cell, "b") if is_question else ("a", cell)))
    if together is not None:
        assert [(type(each), each) for each in together] == [(type(each), each) for each in one_by_one]


def test_quotes_and_line_breaks_do_not_slow_a_batch_down():
    together, one_by_one = converted_both_ways(HEADER, 'A "bed"\tin C:\\garden?', " Café\n")
    assert list(together) == list(one_by_one)


def test_the_digest_of_a_large_table_does_not_depend_on_how_its_rows_are_converted(tmp_path):
    pairs = [[f"Où est {number}?", f'In "bed"\n{number}.'] for number in range(30_000)]
    pairs[15_000][0] = "[1] is unusual"
    table = pd.DataFrame(pairs, columns=HEADER)
    table.to_csv(tmp_path / "a.csv")
    table.to_parquet(tmp_path / "a.parquet")
    turns = [
        [{"role": "user", "content": question}, {"role": "assistant", "content": answer}] for question, answer in pairs
    ]
    pd.DataFrame({"messages": turns}).to_json(tmp_path / "a.jsonl", orient="records", lines=True)
    corpora = [open_corpus(str(tmp_path / name)) for name in ("a.csv", "a.parquet", "a.jsonl")]
    assert len({corpus.digest() for corpus in corpora}) == 1
    assert [corpus.examples for corpus in corpora] == [30_000] * 3
    assert [chat.messages for chat in corpora[0].read(0, 30_000)] == turns


def rows_in_small_chunks(path, text):
    path.write_text(text, "utf-8")
    with mock.patch.object(lines, "_READ_BYTES", 24):
        rows = table_rows(path, lambda _, names: names)
        return [(int(place.rpartition(" ")[2]), cells) for place, cells in rows if any(cells.values())]


@given(
    st.lists(st.sampled_from(["a,007", '"a\n\n""b""",NA', '"a,b",""', 'a 5" nail,é', "", ",", " a,b,", '"a" b,c', "a"]))
)
def test_csv_gives_the_rows_and_the_line_numbers_that_pythons_parser_does(tmp_path_factory, rows):
    text = "x,y\n" + "".join(f"{row}\n" for row in rows)
    path = tmp_path_factory.mktemp("csv") / "a.csv"
    expected = []
    number = 2
    for row in rows:
        if row in ('"a" b,c', "a"):
            with pytest.raises(ValueError, match=f"line {number}: broken CSV"):
                rows_in_small_chunks(path, text)
            return
        if row.strip(","):
            expected.append((number, dict(zip("xy", next(csv.reader(io.StringIO(row))), strict=False))))
        number += 1 + row.count("\n")
    assert rows_in_small_chunks(path, text) == expected


JSON_CELLS = [
    '"a"',
    '"2024-02-01"',
    "7",
    "7.0",
    str(2**70),
    "null",
    "true",
    '"\\ud83d"',
    '"\\ude00"',
    '"a", "z": 1',
    "[1]",
]


@given(st.lists(st.sampled_from(JSON_CELLS)))
def test_json_lines_give_the_rows_that_pythons_parser_does(tmp_path_factory, cells):
    records = [f'{{"x":1,"y":{cell}}}\n' for cell in cells]
    rows = rows_in_small_chunks(tmp_path_factory.mktemp("json") / "a.jsonl", "".join(records))
    assert repr(rows) == repr(list(enumerate(map(json.loads, records), 1)))


def test_a_missing_column_is_reported_for_the_header_and_not_for_the_title_above_it(tmp_path):
    (tmp_path / "a.csv").write_text("My questions;\nQuestion;Answer\na;b\n")
    with pytest.raises(ValueError, match="line 2: no column 'hint'. It has 'Question', 'Answer'"):
        pairs_in(tmp_path / "a.csv", input_column="hint,question")
