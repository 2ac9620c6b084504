"""Defines how a study describes itself to the runner and to the report.

A study has one or more comparisons, and a comparison is a list of systems. A system is a recipe, with rules for how it
is tuned and whose FLOPs it gets. The runner trains each system once for each seed, which makes a run, and asks the
study to score the run. The scores of one system form a row. The study then turns the rows into tables and a plot.

A recipe holds the fields of a training run. Tuning tries a few settings, which are small changes to a recipe such as a
lower learning rate, and chooses one by its validation score. The runner is `run_study` in `runner.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from ..recipes.schema import Recipe
from .tuning import NO_CHOICE, Choice, NoTuning, Tuning

# A study sets the seed itself. Each of the other fields would make all runs the same model, or publish them as one.
_FIELDS_OF_ONE_RUN = ("seed", "preset", "init_from", "push_to_hub", "hub_model_id", "hub_private_repo")

# The scores of a run are what was measured on it, by name. They are saved as JSON.
Scores = dict[str, Any]


@dataclass(frozen=True)
class Request:
    """A request holds what the user asked of a study.

    Attributes:
        name: The name of the study.
        sizes: The sizes to run, each named once.
        test_data: The sources to score every run on, besides its validation data.
        overrides: The fields to set in every recipe.
    """

    name: str
    sizes: Sequence[str]
    test_data: Sequence[str]
    overrides: dict[str, Any]

    def check_overrides(self, set_by_study: Iterable[str]) -> None:
        """Refuses overrides that would undo the study's own choices.

        Args:
            set_by_study: The names of the fields that the study sets in a recipe.

        Raises:
            ValueError: If the user set one of those fields, or a field that makes sense only for a single run.
        """
        reserved = {*_FIELDS_OF_ONE_RUN, *set_by_study}
        for name in self.overrides:
            if name in reserved:
                advice = "Use --seeds." if name == "seed" else "Leave it out."
                raise ValueError(f"--{name} cannot be set for a whole study. {advice}")


@dataclass(frozen=True)
class FlopsMatch:
    """A FLOPs match makes a system train until it has spent the training FLOPs of another system.

    Attributes:
        reference: The label of the other system, which comes earlier in the same comparison.
        multiple: How many times the reference's FLOPs the system gets.
        from_first_seed: Whether the reference's first seed sets the FLOPs of every seed. Otherwise each seed gets the
            FLOPs of the reference's run with the same seed.
        is_required: Whether the study stops if that run of the reference diverged. Otherwise the seed is left out.
    """

    reference: str
    multiple: int = 1
    from_first_seed: bool = False
    is_required: bool = True


@dataclass(frozen=True)
class System:
    """A system is one of the things that a study trains and compares.

    Attributes:
        label: The name of its row in the tables.
        folder_name: The folder of its runs, inside the output folder. Tuning may append a setting to this name. The
            name says what is trained, so that studies in one output folder share the runs that they have in common.
        recipe: Its recipe, before the seed, the tuned setting and the FLOPs are put in.
        tuning: How its setting is chosen.
        flops_match: Whose FLOPs it gets. With None, it trains for as long as its recipe says.
        first_seed_only: Whether it is trained with the first seed alone.
    """

    label: str
    folder_name: str
    recipe: Recipe
    tuning: Tuning = NoTuning()
    flops_match: FlopsMatch | None = None
    first_seed_only: bool = False


class Run(NamedTuple):
    """A run is one training of a system, with one setting and one seed.

    Attributes:
        recipe: The complete recipe.
        folder: The run's own folder, which holds its model and its records.
    """

    recipe: Recipe
    folder: Path


@dataclass(frozen=True)
class Row:
    """A row holds the results of one system.

    Attributes:
        label: The label of the system.
        runs: The scores of each run, by seed. A run that diverged has None.
        choice: What tuning chose for the system.
    """

    label: str
    runs: dict[int, Scores | None]
    choice: Choice = NO_CHOICE

    @property
    def finished_runs(self) -> list[Scores]:
        """Returns the scores of the runs that did not diverge."""
        return [scores for scores in self.runs.values() if scores is not None]

    def as_record(self) -> dict[str, Any]:
        """Returns the row in the form that a report's JSON file holds."""
        return {**self.choice.record, "runs": self.runs}


# The rows of one comparison, by the labels of its systems.
Rows = dict[str, Row]
# The rows of a whole study, by the names of its comparisons.
Results = dict[str, Rows]


class Study(ABC):
    """A study says what is trained, how a finished run is scored, and what the report shows.

    The constructor of a subclass loads every recipe and opens the test data. So it raises for a bad request before
    anything has been trained.

    Attributes:
        comparisons: The systems of each comparison, by its name, in the order in which they are trained. A study with
            a single comparison may give it an empty name.
        title: The heading of the report.
        report_name: The name of the report's files, without an extension.
    """

    comparisons: dict[str, list[System]]

    def __init__(self, request: Request) -> None:
        self.title = request.name
        self.report_name = "-".join([request.name, *request.sizes])

    @abstractmethod
    def score(self, run: Run) -> Scores:
        """Measures a run that has finished. Every process calls this method.

        Args:
            run: The run.

        Returns:
            Its scores, the same in every process. They include its training FLOPs as `flops`.
        """

    def with_untrained_rows(self, results: Results, output_dir: Path) -> Results:
        """Adds the rows that need no training, such as a backbone alone. Every process calls this method.

        Args:
            results: The rows of the trained systems.
            output_dir: The folder in which slow measurements can be kept.

        Returns:
            All comparisons and rows, in the order in which the report shows them.
        """
        return results

    @abstractmethod
    def record(self, results: Results) -> dict[str, Any]:
        """Returns the results in the form that the report's JSON file holds."""

    @abstractmethod
    def sections(self, results: Results) -> list[str]:
        """Returns the headings, notes and tables that show the results, each as a block of Markdown."""

    @abstractmethod
    def plot(self, results: Results, path: Path) -> None:
        """Draws the results, and saves the picture at `path`."""
