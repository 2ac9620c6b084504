"""Describes the studies of worked examples, which compare a steps model with the same layers without the loop.

A worked example is a question with a step after each sentence. Both systems are trained on the same examples and the
same steps, with equal FLOPs. The steps model reads the steps that it has written. The other runs its layers once on the
text, so to it the steps are only labels. Both are then tested on stories far longer than those they were trained on.

A system is one of the models that are compared. A run trains one system with one seed, and a row holds the scores of
all runs of a system.
"""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from accelerate import Accelerator

from attractor_data.files.hub_names import public_name
from attractor_data.worked.examples import WorkedExample
from attractor_data.worked.generators import STORY_GENERATORS, generate_examples
from attractor_data.worked.liar_wordings import WORDINGS
from attractor_data.worked.liars import LIARS, stories
from attractor_eval.pictures.figures import figure
from attractor_eval.processes import on_main_process
from attractor_eval.steps import read_examples_to_answer, solve_examples
from attractor_hub.loading import load_language_model
from attractor_hub.markdown import plain
from attractor_hub.records import RESULTS, read_record

from ..recipes.loading import load_recipe
from ..tasks.worked_data import GENERATED_LENGTH
from .report import Column, divergence_note, draw_curve, markdown_table, mean_column, rows_by_comparison
from .run_records import measure_once, training_costs
from .study import FlopsMatch, Request, Results, Row, Run, Scores, Study, System
from .tuning import BestRateScale
from .variants import ATTRACTOR

NO_LOOP = "No loop"
# A generator is tested with so many stories of each number of steps.
STORIES_BY_LENGTH = {5: 200, GENERATED_LENGTH: 200, 60: 100, 300: 20}
# Those stories of liars have one chain, in the benchmark's words. Each further test has its number of stories, of
# statements and of chains, and its wordings.
FURTHER_TESTS_OF_LIARS = {
    "100 in 10 chains": (50, 100, 10, "plain"),
    "300 in 30 chains": (20, 300, 30, "plain"),
    "New verbs": (100, 5, 1, "new-verbs"),
    "New wordings": (100, 5, 1, "new"),
}
# A model that answers less than this share of one length is not tested on longer stories, which take long.
_LOWEST_ACCURACY_TO_GO_ON = 0.6
_VALIDATION = "Validation"
_NOTE = (
    "Percent right, for each seed. A number in a column's heading is the number of steps in a story. A dash is a test "
    f"that was left out, because that run was below {_LOWEST_ACCURACY_TO_GO_ON:.0%} on shorter stories."
)


class WorkedStudy(Study):
    """This study trains a steps model, and then the same layers without the loop. `Study` documents the methods.

    Args:
        request: What the user asked for. Its name is that of the recipe, and its test data are files of questions.

    Raises:
        ValueError: If an override does not fit the recipe, or if a file has no questions.
    """

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        request.check_overrides(("reads_steps", "train_flops"))
        # Unless the user says otherwise, a run saves only its trained weights, and no copy of the backbone.
        load = partial(load_recipe, request.name, **{"save_only_trained": True} | request.overrides)
        recipe = load()
        if recipe.data is None:
            raise ValueError(f"This study needs --data: a file of worked examples, or {', '.join(STORY_GENERATORS)}.")
        self._task = str(recipe.data)
        self._files = {public_name(source): read_examples_to_answer(source) for source in request.test_data}

        # Each task has its own runs and its own report, so several can share an output folder.
        self.report_name = self._task if self._task in STORY_GENERATORS else request.name
        no_loop = System(
            NO_LOOP, f"{self.report_name},no-loop", load(reads_steps=False), BestRateScale(), FlopsMatch(ATTRACTOR)
        )
        self.comparisons = {self.report_name: [System(ATTRACTOR, self.report_name, recipe), no_loop]}

    def score(self, run: Run) -> Scores:
        """Returns the run's training costs, and its accuracy in every test."""
        scores = on_main_process(partial(training_costs, run.folder))
        results = on_main_process(partial(read_record, run.folder / RESULTS))
        accuracies = {_VALIDATION: results["validation"]["metrics"]["accuracy"]}
        accuracies |= measure_once(run, partial(self._take_tests, run), needed=self._files)["accuracy"]
        return scores | {"seconds": results["training_seconds"], "accuracy": accuracies}

    def _take_tests(self, run: Run, accelerator: Accelerator) -> Scores:
        """Scores a run's model on the user's files, and on generated stories of growing length."""
        trusts_backbone = getattr(run.recipe, "trust_remote_code", False)
        model, tokenizer = load_language_model(str(run.folder), accelerator.device, "float32", trusts_backbone)

        def accuracy(examples: Sequence[WorkedExample]) -> float:
            return sum(result.is_right for result in solve_examples(model, tokenizer, examples)) / len(examples)

        accuracies = {name: accuracy(examples) for name, examples in self._files.items()}
        for length, count in STORIES_BY_LENGTH.items() if self._task in STORY_GENERATORS else ():
            accuracies[str(length)] = accuracy(self._stories(count, length))
            if accuracies[str(length)] < _LOWEST_ACCURACY_TO_GO_ON:
                break
        has_learned_liars = (
            self._task == LIARS and accuracies.get(str(GENERATED_LENGTH), 0) >= _LOWEST_ACCURACY_TO_GO_ON
        )
        for name, shape in FURTHER_TESTS_OF_LIARS.items() if has_learned_liars else ():
            accuracies[name] = accuracy(self._stories(*shape))
        return {"accuracy": accuracies}

    def _stories(self, count: int, length: int, chains: int = 1, wordings: str = "plain") -> list[WorkedExample]:
        """Returns the stories of one test. Those of liars have names that training never had."""
        if self._task == LIARS:
            return [story.worked_example for story in stories(count, length, chains, wordings=WORDINGS[wordings])]
        return generate_examples(self._task, count, length, "test 0")

    def record(self, results: Results) -> dict[str, Any]:
        """Returns the rows by task and label."""
        return {"recipes": rows_by_comparison(results)}

    def sections(self, results: Results) -> list[str]:
        """Returns a note, a table of accuracies and a table of costs."""
        rows = results[self.report_name].values()
        label = Column("", lambda row: row.label + divergence_note(row))
        test_names = dict.fromkeys(name for row in rows for scores in row.finished_runs for name in scores["accuracy"])
        costs = [
            Column("Rates times", lambda row: f"{row.choice.record.get('rate_scale', 1):g}"),
            mean_column("Training steps", "steps", "{:,.0f}"),
            mean_column("Training tokens", "tokens", "{:,.0f}"),
            mean_column("Training FLOPs", "flops", "{:.1e}"),
            mean_column("Seconds", "seconds", "{:.0f}"),
        ]
        accuracies = [Column(plain(name), partial(_percents, name)) for name in test_names]
        return [_NOTE, markdown_table(rows, [label, *accuracies]), markdown_table(rows, [label, *costs])]

    def plot(self, results: Results, path: Path) -> None:
        """Draws the accuracy in each test of a story's length. For a user's own task it draws that in every test."""
        rows = results[self.report_name]
        names = [*map(str, STORIES_BY_LENGTH)] if self._task in STORY_GENERATORS else [_VALIDATION, *self._files]
        with figure(path) as (axis,):
            for index, row in enumerate(rows.values()):
                by_test = [
                    [run["accuracy"][name] for run in row.finished_runs if name in run["accuracy"]] for name in names
                ]
                curve = {place: [100 * value for value in values] for place, values in enumerate(by_test) if values}
                draw_curve(axis, curve, color=f"C{index}", label=row.label)
            axis.set_xticks(range(len(names)), names)
            axis.set(title=self.report_name, ylabel="right (%)", ylim=(0, 102))
            axis.legend()


def _percents(test_name: str, row: Row) -> str:
    """Returns the cell of one test, with the percent right of each seed."""
    accuracies = [scores["accuracy"].get(test_name) for scores in row.finished_runs]
    return ", ".join("-" if accuracy is None else f"{100 * accuracy:.3g}" for accuracy in accuracies)
