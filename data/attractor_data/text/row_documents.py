"""Converts one row of a table into documents.

The row's layout says which column holds each part, such as the "document", the "question" or the "answer". The cells
then decide what the row becomes:

- A text becomes a `str`, and a list of turns becomes a `Chat`.
- Token ids become `Tokens`, or `LabelledTokens` if the row has labels or leaves some tokens unscored.
- A question with its answer becomes a `Chat`, or a `Completion` if the columns are called "prompt" and "completion".

A row is refused if its example would lose a part, such as a passage in a column that is not read.

A *document* is the unit that training reads. `Chat`, `Completion`, `Tokens` and `LabelledTokens` are subclasses of
`str` whose text encodes their content. An *example* is a row's prompt together with its answer, and a token is *scored*
if it counts in the loss. A *passage* is a text that stands before the question in the prompt. An *extra* part is a
column with no known role, which is read only to check that nothing is lost with it.
"""

import json
import re
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from ..files.columns import find_column, normalize_name, quote_names
from ..files.reading_notes import ReadingNotes
from .cell_values import (
    cell_as_answers,
    cell_as_list,
    cell_as_text,
    cell_as_text_or_number,
    clean_text,
    parse_printed_answers,
    parse_printed_value,
)
from .chat_messages import KNOWN_ROLES, holds_turns, messages_from_turns
from .column_detection import (
    ANSWER_LIST_COLUMNS,
    CONVERSATION_COLUMNS,
    PASSAGE_PART,
    TEXT_COLUMN,
    TOKEN_COLUMN,
    RowLayout,
    format_option,
)
from .document_types import Chat, Completion, Conversation, are_token_ids, readable_text
from .extra_columns import holds_content, rejects_its_row, texts_in
from .plain_text import MAX_DOCUMENT_CHARACTERS, cut_into_parts
from .token_rows import token_documents

T = TypeVar("T")
Messages = list[dict[str, Any]]

_MAX_QUOTED_ROLE_CHARACTERS = 40
# This captures the list in "{'text': ['a'], ...}", and in "{'text': array(['a'], dtype=object), ...}" from pandas.
_PRINTED_SQUAD_ANSWERS = re.compile(
    r"""\{.*?["']text["']: (?:array\()?(\[.*?\])(?=,\s+dtype|, ["']\w+["']:|\}$)""", re.DOTALL
)


def row_documents(
    layout: RowLayout, cells: dict[str, Any], place: str, notes: ReadingNotes, is_csv: bool = False
) -> list[str]:
    """Converts a row into documents.

    Args:
        layout: Says which column holds each part of the row.
        cells: The row's values by column name.
        place: The place of the row for messages, such as "a.csv, line 3".
        notes: Receives a note if the row is left out.
        is_csv: Whether the row comes from a format that has only strings, and no lists.

    Returns:
        The documents. That is usually one, none for an empty row, and several for a very long text.

    Raises:
        ValueError: A cell does not hold what its column should, or an unread column holds a part of the example.
    """
    row = _Row(layout, cells, place, notes, is_csv)
    documents = row.read_document_column() if "document" in layout.columns else [row.read_question_and_answer()]
    documents = [document for document in documents if document]
    # Text and token ids are whole documents, so the other columns can add nothing to them.
    if documents and isinstance(documents[0], Conversation) and layout.is_strict:
        row.check_nothing_is_lost(documents[0])
    return documents


def _is_completion(layout: RowLayout) -> bool:
    """Tells whether the columns are "prompt" and "completion", whose texts TRL also joins with no template."""
    names = [normalize_name(layout.columns[part]) for part in ("question", "answer")]
    return names == ["prompt", "completion"]


def _without_repeated_prompt(prompt: Messages, answer: Messages) -> tuple[Messages, Messages]:
    """Returns the prompt and the answer, without a copy of the prompt's turns at the start of the answer.

    Some data sets put the whole conversation in the answer's column. If there is such a copy, it becomes the prompt.
    """
    # The copy may have a system turn that the prompt lacks.
    has_own_system_turn = bool(prompt) and answer[0]["role"] == "system" and prompt[0]["role"] != "system"
    start = 1 if has_own_system_turn else 0
    stop = start + len(prompt)
    if stop < len(answer) and _roles_and_texts(answer[start:stop]) == _roles_and_texts(prompt):
        return answer[:stop], answer[stop:]
    return prompt, answer


def _roles_and_texts(messages: Messages) -> list[tuple[str, str]]:
    """Returns who says what in each turn."""
    return [(message["role"], message["content"].strip()) for message in messages]


class _Row:
    """Reads the parts of one row. Each cell is removed as it is read, so that those that are left can be checked.

    `_unread` maps each part to its cell, and the methods whose names begin with `_take` remove cells from it. The
    arguments are those of `row_documents`.
    """

    def __init__(self, layout: RowLayout, cells: dict[str, Any], place: str, notes: ReadingNotes, is_csv: bool) -> None:
        self._layout = layout
        self._unread = {part: cells[column] for part, column in layout.columns.items()}
        self._place = place
        self._notes = notes
        self._is_csv = is_csv
        self._prompt_columns: list[str] = []  # These are known once a question has been read as text.

    def check_nothing_is_lost(self, example: Conversation) -> None:
        """Raises if a cell that has not been read holds a part of the example, or says not to train on it."""
        lost_columns = []
        for part, cell in self._unread.items():
            column = self._layout.columns[part]
            if rejects_its_row(column, cell):
                raise ValueError(
                    f"{self._place}: {column!r} is {cell}, which marks an answer that should not be learned. Remove "
                    f"such rows. If it means something else, pass {format_option('ignore_columns', [column])}."
                )
            if holds_content(column, cell) and not self._is_repeated_in(example, cell):
                lost_columns.append(column)
        if not lost_columns:
            return

        advice = "If it is part of the example, move it into a column that is read."
        if find_column(lost_columns, "steps"):
            advice = "To learn from the steps, use `attractor train worked-examples`, whose --dry_run checks the file."
        elif self._prompt_columns:
            *passages, question = self._prompt_columns
            option = format_option("input_column", [*passages, *lost_columns, question])
            advice = f"To put it into the prompt, pass {option} with the names in the order that you want."
        raise ValueError(
            f"{self._place}: the example has no place for {quote_names(lost_columns)}. {advice} "
            f"To leave it out, pass {format_option('ignore_columns', lost_columns)}."
        )

    def _is_repeated_in(self, example: Conversation, cell: Any) -> bool:
        """Tells whether the example has all that a cell says, as when "prompt" repeats the first of the "messages"."""
        example_text = readable_text(example)
        if isinstance(cell, str) and holds_turns(cell):
            cell = parse_printed_value(cell) or cell
        if isinstance(cell, list) and holds_turns(cell):
            cell = [turn.get("content", turn.get("value", turn)) if isinstance(turn, dict) else turn for turn in cell]
        texts = texts_in(cell)
        return bool(texts) and all(clean_text(text) in example_text for text in texts)

    def read_document_column(self) -> list[str]:
        """Reads a row in which one cell holds a conversation, token ids or a text."""
        cell = self._unread["document"]
        column = self._layout.document_column
        # A string in the column "text" is text, even if it looks like a printed list of turns.
        is_plain_text = column == TEXT_COLUMN and isinstance(cell, str)
        if not is_plain_text:
            if column in CONVERSATION_COLUMNS or holds_turns(cell):
                return [self._build_chat(self._take_messages("document"))]
            if column == TOKEN_COLUMN or (isinstance(cell, list) and are_token_ids(cell)):
                return token_documents(self._unread, self._layout.columns, self._place, self._notes)
        return list(cut_into_parts(self._take("document", cell_as_text), MAX_DOCUMENT_CHARACTERS))

    def read_question_and_answer(self) -> str:
        """Reads a row that has a question and its answer. It returns "" for a row that is left out.

        The row may be a preference pair, with a "chosen" and a "rejected" answer. Only the chosen one is kept. Of
        several accepted answers, the first is trained on, and all are stored as answers that count as right.
        """
        answer_cell = self._unread["answer"]
        if isinstance(answer_cell, dict) and ("role" in answer_cell or "from" in answer_cell):
            self._unread["answer"] = [answer_cell]  # LLaMA-Factory writes a chosen answer as one turn.
        rejected_answer = self._unread.pop("rejected", None)
        if holds_turns(self._unread["question"]) or holds_turns(self._unread["answer"]):
            return self._read_turns_of_prompt_and_answer()

        question = self._take_question()
        answers = self._take_answers()
        # One answer may begin with its prompt by chance. If both halves of a preference pair do, that is a copy.
        if isinstance(rejected_answer, str) and rejected_answer.startswith(question):
            answers = [answer.removeprefix(question) or answer for answer in answers]
        if not question or not answers:
            if question or answers:
                empty_part = "answer" if question else "question"
                self._refuse_or_leave_out(f"the {empty_part} is empty")
            return ""

        accepted_answers = answers if len(answers) > 1 else []
        if _is_completion(self._layout):
            return Completion.of(question, answers[0], accepted_answers)
        exchange = [{"role": "user", "content": question}, {"role": "assistant", "content": answers[0]}]
        return self._build_chat(self._take_history() + exchange, accepted_answers=accepted_answers)

    def _refuse_or_leave_out(self, fault: str) -> None:
        """Raises for a row that is only half an example, unless the user has asked to leave out what has no place."""
        if self._layout.is_strict:
            raise ValueError(
                f"{self._place}: {fault}. Fill it in, or remove the row. To leave out all such rows, and all columns "
                "that have no place, pass --ignore_columns '*'."
            )
        self._notes.add(self._place, f"{fault}, so the row is left out.")

    def _read_turns_of_prompt_and_answer(self) -> str:
        """Reads a row in which the question, the answer or both are lists of turns."""
        if holds_turns(self._unread["question"]):
            prompt = self._take_messages("question")
        else:
            question = self._take_question()
            prompt = [{"role": "user", "content": question}] if question else []

        answers = []
        if holds_turns(self._unread["answer"]):
            prompt, answer = _without_repeated_prompt(prompt, self._take_messages("answer"))
        else:
            answers = self._take_answers()
            answer = [{"role": "assistant", "content": answers[0] if answers else ""}]
        messages = self._take_history() + prompt + answer
        return self._build_chat(messages, len(answer), accepted_answers=answers if len(answers) > 1 else [])

    def _take_question(self) -> str:
        """Joins the passages, the question and its input, with a blank line between them.

        The input is text that follows an instruction, as in Alpaca. The result is "" if the row has neither a question
        nor an input.
        """
        passage_parts = [part for part in self._unread if part.startswith(PASSAGE_PART)]
        prompt_parts = [part for part in (*passage_parts, "question", "input") if part in self._unread]
        self._prompt_columns = [self._layout.columns[part] for part in prompt_parts]
        passages = [self._take_passage(part) for part in passage_parts]
        question = self._take_passage("question")
        question_input = self._take_passage("input")
        if not question and not question_input:
            return ""
        # Some data sets have the passage in a column, and in the question too.
        new_passages = [passage for passage in passages if passage not in question]
        return "\n\n".join(filter(None, [*new_passages, question, question_input]))

    def _take_passage(self, part: str) -> str:
        """Reads a part of the prompt. A list, such as of paragraphs or choices, gets a line for each item."""
        cell = self._unread.get(part)
        if isinstance(cell, dict):
            self._unread[part] = json.dumps(cell, ensure_ascii=False, default=str)
        elif isinstance(cell, list):
            lines = [
                item if isinstance(item, str) else json.dumps(item, ensure_ascii=False, default=str) for item in cell
            ]
            self._unread[part] = "\n".join(lines)
        return self._take_text(part)

    def _take_answers(self) -> list[str]:
        """Reads the answer, or all the accepted answers.

        A string is parsed as a printed list only if its column has a name such as "answers". Under any other name, a
        printed list in CSV may be either several answers or the answer itself, so a strict layout refuses it.
        """
        cell = self._unread["answer"]
        column = self._layout.columns["answer"]
        if not isinstance(cell, str):
            return self._take("answer", cell_as_answers)

        if normalize_name(column) in ANSWER_LIST_COLUMNS:
            # SQuAD's answers are printed as an object, with the list under "text".
            squad_answers = _PRINTED_SQUAD_ANSWERS.match(cell)
            self._unread["answer"] = parse_printed_answers(squad_answers[1] if squad_answers else cell) or cell
            if squad_answers and squad_answers[1] == "[]":
                self._unread["answer"] = None
        elif self._is_csv and self._layout.is_strict and parse_printed_answers(cell):
            raise ValueError(
                f"{self._place}: {column!r} holds a printed list. If it lists accepted answers, rename the column to "
                "'answers'. If the list is itself the answer, save the table as JSON Lines, with it as a string."
            )
        return self._take("answer", cell_as_answers)

    def _take_history(self) -> Messages:
        """Reads the exchanges that came before the question."""
        turns = []
        for exchange in self._take("history", cell_as_list):
            if not isinstance(exchange, list) or len(exchange) != 2:
                raise ValueError(f"{self._place}: the history must be a list of [question, answer] pairs. Fix the row.")
            turns.append({"role": "user", "content": exchange[0]})
            turns.append({"role": "assistant", "content": exchange[1]})
        return messages_from_turns(turns, self._place)

    def _build_chat(self, messages: Messages, answer_turns: int = 0, accepted_answers: Sequence[str] = ()) -> str:
        """Makes a `Chat` of the messages, with the row's system prompt and tools, or returns "" if there are none.

        If `answer_turns` is set, only that many last turns are the answer, and those before them are the prompt.
        Otherwise every turn of the assistant is an answer. A role that is not known gives a warning.
        """
        if not messages:
            return ""
        for role in {message["role"] for message in messages} - KNOWN_ROLES:
            quoted = repr(role[:_MAX_QUOTED_ROLE_CHARACTERS])
            self._notes.add(
                self._place, f"the role {quoted} is neither the user nor the assistant. Rename it if it is."
            )

        system_prompt = self._take_text("system")
        if system_prompt:
            if messages[0]["role"] != "system":
                messages = [{"role": "system", "content": system_prompt}, *messages]
            elif messages[0]["content"] != system_prompt:
                raise ValueError(f"{self._place}: its system turn and its system column differ. Keep one of them.")

        prompt_turns = len(messages) - answer_turns if answer_turns else 0
        return Chat.of(messages, self._take_tools() or None, prompt_turns, accepted_answers)

    def _take_tools(self) -> list[dict[str, Any]]:
        """Reads the descriptions of the tools, and wraps a bare function as chat templates expect."""
        tools = []
        for tool in self._take("tools", cell_as_list):
            if not isinstance(tool, dict):
                raise ValueError(f"{self._place}: each tool must be a JSON object that describes it. Fix the row.")
            tools.append(tool if "function" in tool else {"type": "function", "function": tool})
        return tools

    def _take_messages(self, part: str) -> Messages:
        """Reads a part that holds a list of turns."""
        return messages_from_turns(self._take(part, cell_as_list), self._place)

    def _take_text(self, part: str) -> str:
        """Reads a part that holds a text or a number, and returns "" if the row lacks it."""
        return self._take(part, cell_as_text_or_number)

    def _take(self, part: str, convert: Callable[[Any, str, str], T]) -> T:
        """Removes a part's cell and converts it. A part that the row lacks is converted as an empty cell."""
        cell = self._unread.pop(part, None)
        column = self._layout.columns.get(part, part)
        return convert(cell, column, self._place)
