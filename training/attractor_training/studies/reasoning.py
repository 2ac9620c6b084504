"""Describes the `reasoning` study, on generated tasks that need more depth the longer they are.

Each task is one comparison. Every system is tuned in the same way, and every rival gets the training FLOPs of the
Attractor model. A trained model is then tested at lengths far past those that it trained on, and with several caps on
its iterations. `reasoning_figures.py` makes the tables and the plot.

The tasks are `cups`, which follows a ball through swaps of cups, and `sums`. A length counts the steps of such a task.
A system is one of the compared models, a run trains it with one seed, and a row holds the scores of all its runs.
Training follows a curriculum, which lengthens the sequences as the model masters them.
"""

from functools import partial
from pathlib import Path
from typing import Any

from accelerate import Accelerator

from attractor_eval.processes import on_main_process
from attractor_eval.sequences import sequence_report
from attractor_hub.loading import load_language_model

from ..recipes.loading import load_recipe
from ..recipes.storing import resolved_fields
from ..tasks.sequence_encoding import SequenceEncoder
from . import reasoning_figures, variants
from .report import rows_by_comparison
from .run_records import logged_steps, measure_once, training_costs
from .study import FlopsMatch, Request, Results, Run, Scores, Study, System
from .tuning import WindowThenRate

# Tuning chooses by the validation accuracy at these lengths.
TUNING_LENGTHS = (4, 8, 16, 24, 48)
TEST_LENGTHS = (4, 8, 16, 24, 48, 96, 192, 1000)
# A model that iterates is also tested with each of these caps on its iterations, at one length.
CAPS = (0, 1, 2, 4, 8, 16, 32, 64)
LENGTH_FOR_CAPS = 48

# A test has this many sequences, or fewer if their lengths would add up to more than the limit.
_TEST_SEQUENCES = 200
_MAX_TOTAL_TEST_LENGTH = 100_000
# The generator draws the test sequences from this stream, which neither training nor validation reads.
_TEST_STREAM = "test 0"
# The study chooses these fields of a recipe itself, so the user may not override them.
_SET_BY_THE_STUDY = ("data", "sliding_window", "learning_rate", "muon_learning_rate", "eval_lengths", "train_flops")


class ReasoningStudy(Study):
    """This study tests how far past its training lengths each system can follow a chain of steps.

    `Study` documents the arguments of the methods.

    Args:
        request: What the user asked for. Its sizes are names of tasks, and `tiny` stands for all tasks.

    Raises:
        ValueError: If the request has test data, or an override that does not fit one of the recipes.
    """

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        if request.test_data:
            raise ValueError("--test_data is for puzzles, and this study generates its own tests. Leave it out.")
        self.comparisons = {}
        for task in variants.REASONING_TASKS:
            if task in request.sizes or "tiny" in request.sizes:
                self.comparisons[task] = _systems_for(task, request)

    def score(self, run: Run) -> Scores:
        """Returns the run's costs, the length that its curriculum reached, and its accuracy in every test."""
        test_scores = measure_once(run, partial(_test_model, run))
        return on_main_process(partial(_training_scores, run.folder)) | test_scores

    def record(self, results: Results) -> dict[str, Any]:
        """Returns the rows by task and label."""
        return {"tasks": rows_by_comparison(results)}

    def sections(self, results: Results) -> list[str]:
        """Returns three tables for each task: accuracy by length, accuracy by cap, and costs."""
        return reasoning_figures.sections(results)

    def plot(self, results: Results, path: Path) -> None:
        """Draws the accuracy on each task against the length and against the cap."""
        reasoning_figures.plot(results, path)


def _systems_for(task: str, request: Request) -> list[System]:
    """Returns the Attractor model of a task and its rivals, which all try the attention window of the task's recipe.

    `WindowThenRate` tunes each of them: it tries that window against full attention, and the better one at a lower
    rate.
    """
    window = resolved_fields(load_recipe(task))["sliding_window"]
    systems = []
    for variant in variants.reasoning(task):
        request.check_overrides([*_SET_BY_THE_STUDY, *variant.fields])
        fields = request.overrides | variant.fields | {"eval_lengths": TUNING_LENGTHS, "sliding_window": window}
        changes = [f"{name}={value}" for name, value in variant.fields.items()]
        system = System(
            label=variant.label,
            folder_name=",".join([variant.recipe, *changes]),
            recipe=load_recipe(variant.recipe, **fields),
            tuning=WindowThenRate(window),
            flops_match=FlopsMatch(variant.flops_of) if variant.flops_of else None,
        )
        systems.append(system)
    return systems


def _training_scores(folder: Path) -> Scores:
    """Returns a run's costs, and the length that its curriculum had reached at the last step."""
    last_step = logged_steps(folder)[-1]
    return training_costs(folder) | {"trained_length": last_step["length"]}


def _test_model(run: Run, accelerator: Accelerator) -> Scores:
    """Tests a run's model at every length, and with every cap if the model iterates."""
    model, tokenizer = load_language_model(str(run.folder), accelerator.device)
    encoder = SequenceEncoder(tokenizer)
    task = str(run.recipe.data)

    def test(length: int, **solver_settings: int) -> Scores:
        count = min(_TEST_SEQUENCES, _MAX_TOTAL_TEST_LENGTH // length)
        sequences = encoder.generated(task, length, count, _TEST_STREAM)
        report = sequence_report(model, {length: sequences}, _TEST_SEQUENCES, **solver_settings)
        return report["by_length"][length]

    scores: Scores = {"by_length": {length: test(length) for length in TEST_LENGTHS}}
    if getattr(model.config, "num_attractor_layers", 0):
        # A block size of 0 solves the whole sequence at once. The model's own setting solves it in blocks of
        # tokens, one after another.
        scores["by_cap"] = {cap: test(LENGTH_FOR_CAPS, solver_max_iter=cap, solver_block_size=0) for cap in CAPS}
        scores["by_cap_in_blocks"] = {cap: test(LENGTH_FOR_CAPS, solver_max_iter=cap) for cap in CAPS}
    elif model.config.num_core_layers:
        # Parcae, a looped Transformer, has no solver. It runs its core layers a fixed number of times, at least once.
        scores["by_cap"] = {}
        for cap in CAPS:
            if cap > 0:
                model.config.num_loops = cap
                scores["by_cap"][cap] = test(LENGTH_FOR_CAPS)
    scores["length_for_caps"] = LENGTH_FOR_CAPS
    return scores
