"""The commands and Python examples of the README and the docs run, at a small size.

Each page is followed from top to bottom in an empty folder, with the fake Hub. To keep a page passing:

- Mark a block of code as `bash` or `python`, and write one command on a line.
- Name a file or Hub model that `doc_stand_ins.py` has, or add one there. A run, such as `runs/tiny`, needs no entry:
  if the page has not trained it, the first command of the docs with that `--output_dir` does.
- `doc_checks.py` lists the kinds of command that are only parsed or given `--dry_run`, each with its reason. For any
  other block that cannot run, put `<!-- not run: REASON -->` on the line above it.

Training takes two steps, so this does not test what an example is said to print.
"""

import os

import doc_runner
import pytest
from doc_pages import examples_in, pages
from doc_stand_ins import hub_repositories

from forks import Forked, finish
from helpers import ROOT


@pytest.fixture(scope="module")
def repositories(tmp_path_factory):
    return hub_repositories(tmp_path_factory.mktemp("repositories"))


@pytest.fixture
def follow(hub, repositories, tmp_path):
    """Returns a function that follows a page, and fails unless that ends with the given exit status."""
    hub.repos |= {name: dict(files) for name, files in repositories.items()}

    def follow_page(page, status=0):
        folder = tmp_path / "reader"
        folder.mkdir()
        program = f"import sys, {doc_runner.__name__} as runner; runner.follow_page(sys.argv[1])"
        process = Forked(["-c", program, page], os.environ, folder)
        finish([process], status)
        return process.communicate()[1]

    return follow_page


@pytest.mark.parametrize("page", pages(ROOT), ids=lambda page: page.relative_to(ROOT).as_posix())
def test_the_examples_of_a_page_run(page, follow):
    if examples_in(page):
        follow(page)


@pytest.mark.parametrize(
    ("block", "message"),
    [
        ("```bash\nattractor data no-such-folder/\n```", "ended with status 1"),
        ("```bash\nattractor train 140m --no_such_field 1\n```", "--no_such_field is not a field"),
        ("```bash\ncurl --version\n```", "No test runs `curl`"),
        ("```python\nprint(1 / 0)\n```", "ZeroDivisionError"),
        ("```\nattractor check\n```", "looks like code"),
        ("<!-- not run: It needs a GPU. -->\n```bash\nattractor check --no_such_flag\n```", "unrecognized arguments"),
        ("<!-- not run: It needs a GPU. -->\n```python\nfrom attractor_hub import nothing\n```", "ImportError"),
    ],
)
def test_a_page_with_a_broken_or_unknown_example_fails(block, message, follow, tmp_path):
    page = tmp_path / "page.md"
    page.write_text(block)
    assert message in follow(page, status=1)
