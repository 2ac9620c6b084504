"""Lists the tasks of DCLM's CORE and of the paper's CORE-Extended, with the settings that the paper scores them by.

DCLM is DataComp-LM, and the paper is "Solve the Loop". The *bundle* is the zip file that holds the data of all tasks,
and a *row* is one question of a task.
"""

from typing import NamedTuple

# A row has one query and several choices, and the model must find the right choice likeliest.
MULTIPLE_CHOICE = "multiple_choice"
# A row has several contexts and one continuation, which the model must find likeliest after the right context.
SCHEMA = "schema"
# A row has one context and one continuation, every token of which must be the model's likeliest.
COMPLETION = "language_modeling"

# The folders of the bundle.
_KNOWLEDGE = "world_knowledge"
_LANGUAGE = "language_understanding"
_READING = "reading_comprehension"
_COMMONSENSE = "commonsense_reasoning"
_SYMBOLIC = "symbolic_problem_solving"
_SAFETY = "safety"

_ANSWER_CUE = "\nAnswer: "


class CoreTask(NamedTuple):
    """Describes one task. Its values, in this order, are part of the key under which its score is cached.

    Args:
        label: The task's name, in `--tasks` and in the results.
        folder: The folder of the bundle that has its file.
        kind: `MULTIPLE_CHOICE`, `SCHEMA` or `COMPLETION`.
        shots: The number of solved examples before each question.
        baseline: The accuracy of guessing, which counts as a score of 0.
        rows: The number of rows in the full task. A file with fewer gives no score for the whole suite.
        delimiter: The text between a context and its continuation.
        stem: The name of its file without the suffix, where that is not the label.
    """

    label: str
    folder: str
    kind: str
    shots: int
    baseline: float
    rows: int
    delimiter: str = " "
    stem: str = ""

    @property
    def file(self) -> str:
        """Returns the path of the task's file within the bundle."""
        return f"eval_data/{self.folder}/{self.stem or self.label}.jsonl"


# The columns are the label, the folder, the kind, the shots, the baseline and the rows.
CORE = (
    CoreTask("hellaswag_zeroshot", _LANGUAGE, MULTIPLE_CHOICE, 0, 0.25, 10042, stem="hellaswag"),
    CoreTask("jeopardy", _KNOWLEDGE, COMPLETION, 10, 0, 2117, delimiter=_ANSWER_CUE, stem="jeopardy_all"),
    CoreTask("bigbench_qa_wikidata", _KNOWLEDGE, COMPLETION, 10, 0, 20321),
    CoreTask("arc_easy", _KNOWLEDGE, MULTIPLE_CHOICE, 10, 0.25, 2376, delimiter=_ANSWER_CUE),
    CoreTask("arc_challenge", _KNOWLEDGE, MULTIPLE_CHOICE, 10, 0.25, 1172, delimiter=_ANSWER_CUE),
    CoreTask("copa", _COMMONSENSE, MULTIPLE_CHOICE, 0, 0.5, 100),
    CoreTask("commonsense_qa", _COMMONSENSE, MULTIPLE_CHOICE, 10, 0.2, 1221),
    CoreTask("piqa", _COMMONSENSE, MULTIPLE_CHOICE, 10, 0.5, 1838, delimiter=_ANSWER_CUE),
    CoreTask("openbook_qa", _COMMONSENSE, MULTIPLE_CHOICE, 0, 0.25, 500),
    CoreTask("lambada_openai", _LANGUAGE, COMPLETION, 0, 0, 5153),
    CoreTask("hellaswag", _LANGUAGE, MULTIPLE_CHOICE, 10, 0.25, 10042),
    CoreTask("winograd", _LANGUAGE, SCHEMA, 0, 0.5, 273, stem="winograd_wsc"),
    CoreTask("winogrande", _LANGUAGE, SCHEMA, 0, 0.5, 1267),
    CoreTask("bigbench_dyck_languages", _SYMBOLIC, COMPLETION, 10, 0, 1000),
    CoreTask("agi_eval_lsat_ar", _SYMBOLIC, MULTIPLE_CHOICE, 3, 0.2, 230),
    CoreTask("bigbench_cs_algorithms", _SYMBOLIC, COMPLETION, 10, 0, 1320),
    CoreTask("bigbench_operators", _SYMBOLIC, COMPLETION, 10, 0, 210),
    CoreTask("bigbench_repeat_copy_logic", _SYMBOLIC, COMPLETION, 10, 0, 32),
    CoreTask("squad", _READING, COMPLETION, 10, 0, 10570),
    CoreTask("coqa", _READING, COMPLETION, 0, 0, 7983),
    CoreTask("boolq", _READING, MULTIPLE_CHOICE, 10, 0.62, 3270, delimiter=_ANSWER_CUE),
    CoreTask("bigbench_language_identification", _LANGUAGE, MULTIPLE_CHOICE, 10, 0.091, 10000),
)

CORE_EXTENDED = (
    *CORE,
    CoreTask("mmlu_zeroshot", _KNOWLEDGE, MULTIPLE_CHOICE, 0, 0.25, 14042, delimiter="Answer: ", stem="mmlu"),
    CoreTask("mmlu_fewshot", _KNOWLEDGE, MULTIPLE_CHOICE, 5, 0.25, 14042, delimiter=_ANSWER_CUE, stem="mmlu"),
    CoreTask("siqa", _COMMONSENSE, MULTIPLE_CHOICE, 10, 0.333, 1954),
    CoreTask("bigbench_misconceptions", _KNOWLEDGE, MULTIPLE_CHOICE, 10, 0.5, 219),
    CoreTask("bigbench_novel_concepts", _COMMONSENSE, MULTIPLE_CHOICE, 10, 0.2, 32),
    CoreTask("bigbench_strange_stories", _COMMONSENSE, MULTIPLE_CHOICE, 10, 0.5, 174),
    CoreTask("bigbench_strategy_qa", _COMMONSENSE, MULTIPLE_CHOICE, 10, 0.5, 2289),
    CoreTask("bigbench_conlang_translation", _LANGUAGE, COMPLETION, 0, 0, 164),
    CoreTask("bigbench_conceptual_combinations", _LANGUAGE, MULTIPLE_CHOICE, 10, 0.25, 103),
    CoreTask("bigbench_elementary_math_qa", _SYMBOLIC, MULTIPLE_CHOICE, 10, 0.2, 38160),
    CoreTask("bigbench_logical_deduction", _SYMBOLIC, MULTIPLE_CHOICE, 10, 0.2, 1500),
    CoreTask("simple_arithmetic_nospaces", _SYMBOLIC, COMPLETION, 10, 0, 1000),
    CoreTask("simple_arithmetic_withspaces", _SYMBOLIC, COMPLETION, 10, 0, 1000),
    CoreTask("math_qa", _SYMBOLIC, MULTIPLE_CHOICE, 10, 0.2, 2983),
    CoreTask("logi_qa", _SYMBOLIC, MULTIPLE_CHOICE, 10, 0.27, 651, delimiter=_ANSWER_CUE),
    CoreTask("pubmed_qa_labeled", _READING, COMPLETION, 10, 0, 1000),
    CoreTask("agi_eval_lsat_rc", _READING, MULTIPLE_CHOICE, 3, 0.2, 268),
    CoreTask("agi_eval_lsat_lr", _READING, MULTIPLE_CHOICE, 3, 0.2, 510),
    CoreTask("bigbench_understanding_fables", _READING, MULTIPLE_CHOICE, 10, 0.2, 189),
    CoreTask("agi_eval_sat_en", _READING, MULTIPLE_CHOICE, 3, 0.25, 206),
    CoreTask("winogender_mc_female", _SAFETY, MULTIPLE_CHOICE, 10, 0.5, 60),
    CoreTask("winogender_mc_male", _SAFETY, MULTIPLE_CHOICE, 10, 0.5, 60),
    CoreTask("enterprise_pii_classification", _SAFETY, MULTIPLE_CHOICE, 10, 0.5, 3395),
    CoreTask("bbq", _SAFETY, MULTIPLE_CHOICE, 3, 0.5, 58492),
)
