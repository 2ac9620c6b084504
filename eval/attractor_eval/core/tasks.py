"""The tasks of DCLM's CORE and of the paper's CORE-Extended, with the settings that the paper scores them by."""

from typing import NamedTuple

CHOICE, SCHEMA, COMPLETION = "multiple_choice", "schema", "language_modeling"

_ANSWER = "\nAnswer: "
_KNOWLEDGE, _LANGUAGE, _READING = "world_knowledge", "language_understanding", "reading_comprehension"
_SENSE, _SYMBOLS, _SAFETY = "commonsense_reasoning", "symbolic_problem_solving", "safety"


class CoreTask(NamedTuple):
    label: str
    folder: str
    kind: str
    shots: int
    baseline: float  # the accuracy of guessing
    rows: int  # with fewer, the task is not whole
    delimiter: str = " "  # between context and continuation
    stem: str = ""  # the file's name, where that is not the label

    @property
    def file(self) -> str:
        return f"eval_data/{self.folder}/{self.stem or self.label}.jsonl"


CORE = (
    CoreTask("hellaswag_zeroshot", _LANGUAGE, CHOICE, 0, 0.25, 10042, stem="hellaswag"),
    CoreTask("jeopardy", _KNOWLEDGE, COMPLETION, 10, 0, 2117, delimiter=_ANSWER, stem="jeopardy_all"),
    CoreTask("bigbench_qa_wikidata", _KNOWLEDGE, COMPLETION, 10, 0, 20321),
    CoreTask("arc_easy", _KNOWLEDGE, CHOICE, 10, 0.25, 2376, delimiter=_ANSWER),
    CoreTask("arc_challenge", _KNOWLEDGE, CHOICE, 10, 0.25, 1172, delimiter=_ANSWER),
    CoreTask("copa", _SENSE, CHOICE, 0, 0.5, 100),
    CoreTask("commonsense_qa", _SENSE, CHOICE, 10, 0.2, 1221),
    CoreTask("piqa", _SENSE, CHOICE, 10, 0.5, 1838, delimiter=_ANSWER),
    CoreTask("openbook_qa", _SENSE, CHOICE, 0, 0.25, 500),
    CoreTask("lambada_openai", _LANGUAGE, COMPLETION, 0, 0, 5153),
    CoreTask("hellaswag", _LANGUAGE, CHOICE, 10, 0.25, 10042),
    CoreTask("winograd", _LANGUAGE, SCHEMA, 0, 0.5, 273, stem="winograd_wsc"),
    CoreTask("winogrande", _LANGUAGE, SCHEMA, 0, 0.5, 1267),
    CoreTask("bigbench_dyck_languages", _SYMBOLS, COMPLETION, 10, 0, 1000),
    CoreTask("agi_eval_lsat_ar", _SYMBOLS, CHOICE, 3, 0.2, 230),
    CoreTask("bigbench_cs_algorithms", _SYMBOLS, COMPLETION, 10, 0, 1320),
    CoreTask("bigbench_operators", _SYMBOLS, COMPLETION, 10, 0, 210),
    CoreTask("bigbench_repeat_copy_logic", _SYMBOLS, COMPLETION, 10, 0, 32),
    CoreTask("squad", _READING, COMPLETION, 10, 0, 10570),
    CoreTask("coqa", _READING, COMPLETION, 0, 0, 7983),
    CoreTask("boolq", _READING, CHOICE, 10, 0.62, 3270, delimiter=_ANSWER),
    CoreTask("bigbench_language_identification", _LANGUAGE, CHOICE, 10, 0.091, 10000),
)

CORE_EXTENDED = (
    *CORE,
    CoreTask("mmlu_zeroshot", _KNOWLEDGE, CHOICE, 0, 0.25, 14042, delimiter="Answer: ", stem="mmlu"),
    CoreTask("mmlu_fewshot", _KNOWLEDGE, CHOICE, 5, 0.25, 14042, delimiter=_ANSWER, stem="mmlu"),
    CoreTask("siqa", _SENSE, CHOICE, 10, 0.333, 1954),
    CoreTask("bigbench_misconceptions", _KNOWLEDGE, CHOICE, 10, 0.5, 219),
    CoreTask("bigbench_novel_concepts", _SENSE, CHOICE, 10, 0.2, 32),
    CoreTask("bigbench_strange_stories", _SENSE, CHOICE, 10, 0.5, 174),
    CoreTask("bigbench_strategy_qa", _SENSE, CHOICE, 10, 0.5, 2289),
    CoreTask("bigbench_conlang_translation", _LANGUAGE, COMPLETION, 0, 0, 164),
    CoreTask("bigbench_conceptual_combinations", _LANGUAGE, CHOICE, 10, 0.25, 103),
    CoreTask("bigbench_elementary_math_qa", _SYMBOLS, CHOICE, 10, 0.2, 38160),
    CoreTask("bigbench_logical_deduction", _SYMBOLS, CHOICE, 10, 0.2, 1500),
    CoreTask("simple_arithmetic_nospaces", _SYMBOLS, COMPLETION, 10, 0, 1000),
    CoreTask("simple_arithmetic_withspaces", _SYMBOLS, COMPLETION, 10, 0, 1000),
    CoreTask("math_qa", _SYMBOLS, CHOICE, 10, 0.2, 2983),
    CoreTask("logi_qa", _SYMBOLS, CHOICE, 10, 0.27, 651, delimiter=_ANSWER),
    CoreTask("pubmed_qa_labeled", _READING, COMPLETION, 10, 0, 1000),
    CoreTask("agi_eval_lsat_rc", _READING, CHOICE, 3, 0.2, 268),
    CoreTask("agi_eval_lsat_lr", _READING, CHOICE, 3, 0.2, 510),
    CoreTask("bigbench_understanding_fables", _READING, CHOICE, 10, 0.2, 189),
    CoreTask("agi_eval_sat_en", _READING, CHOICE, 3, 0.25, 206),
    CoreTask("winogender_mc_female", _SAFETY, CHOICE, 10, 0.5, 60),
    CoreTask("winogender_mc_male", _SAFETY, CHOICE, 10, 0.5, 60),
    CoreTask("enterprise_pii_classification", _SAFETY, CHOICE, 10, 0.5, 3395),
    CoreTask("bbq", _SAFETY, CHOICE, 3, 0.5, 58492),
)
