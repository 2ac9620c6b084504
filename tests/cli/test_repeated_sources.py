"""A command that reads one source stops when it is given more, and never keeps only the last."""

import pytest


@pytest.mark.parametrize(
    ("command", "flag"),
    [
        ("train sequences --data a.csv --data b.csv --dry_run", "--data"),
        ("train sudoku-cpu --data a.csv b.csv --dry_run", "--data"),
        ("train pretrained --backbone a --backbone b --dry_run", "--backbone"),
        ("study scaling --data a.txt --data b.txt --dry_run", "--data"),
        ("study scaling --data a.txt b.txt --dry_run", "--data"),
        ("eval sequences model --data a.csv --data b.csv", "--data"),
    ],
)
def test_a_second_source_stops_the_command_and_the_error_names_its_flag(attractor, command, flag):
    done = attractor(*command.split())
    assert done.status != 0 and f"error: {flag} " in done.err and "commas" not in done.err
