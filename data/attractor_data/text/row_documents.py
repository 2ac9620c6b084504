"""Converts one row of a table into documents.

The row's layout says which column holds each part, such as the "document", the "question" or the "answer". The cells
then decide what the row becomes:

- A text becomes a `str`, and a list of turns becomes a `Chat`.
- Token ids become `Tokens`, or `LabelledTokens` if the row has labels or leaves some tokens unscored.
- A question with its answer becomes a `Chat`, or a `Completion` if the columns are called "prompt" and "completion".
"""

from collections.abc import Callable
from typing import Any, TypeVar

from ..files.columns import normalize_name
from ..files.reading_notes import ReadingNotes
from .cell_values import cell_as_list, cell_as_text, cell_as_text_or_number
from .chat_messages import KNOWN_ROLES, holds_turns, messages_from_turns
from .column_detection import CONVERSATION_COLUMNS, TEXT_COLUMN, TOKEN_COLUMN, RowLayout
from .document_types import Chat, Completion, LabelledTokens, Tokens, are_token_ids
from .plain_text import MAX_DOCUMENT_CHARACTERS, cut_into_parts

T = TypeVar("T")

_NO_LABEL = -100  # This is the label that transformers' losses ignore.
_MAX_QUOTED_ROLE_CHARACTERS = 40


def row_documents(layout: RowLayout, cells: dict[str, Any], place: str, notes: ReadingNotes) -> list[str]:
    """Converts a row into documents.

    Args:
        layout: Says which column holds each part of the row.
        cells: The row's values by column name.
        place: The place of the row for messages, such as "a.csv, line 3".
        notes: Receives a note about anything in the row that is left out.

    Returns:
        The documents. That is usually one, none for an empty row, and several for a very long text.

    Raises:
        ValueError: A cell does not hold what its column should.
    """
    row = _Row(layout, cells, place, notes)
    documents = row.read_document_column() if "document" in layout.columns else [row.read_question_and_answer()]
    documents = [document for document in documents if document]
    if documents:
        unused_columns = layout.unused_columns + row.unread_columns()
        notes.add_unused_columns(place, unused_columns, is_plain_text=type(documents[0]) is str)
    return documents


class _Row:
    """Reads the parts of one row. Each cell is removed as it is read, so that those that are left can be reported."""

    def __init__(self, layout: RowLayout, cells: dict[str, Any], place: str, notes: ReadingNotes) -> None:
        self._layout = layout
        self._unread = {part: cells[column] for part, column in layout.columns.items()}
        self._place = place
        self._notes = notes

    def unread_columns(self) -> list[str]:
        """Returns the names of the columns whose cells hold something that has not been read."""
        return [self._layout.columns[part] for part, cell in self._unread.items() if cell]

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
                return self._read_token_ids()
        return list(cut_into_parts(self._take("document", cell_as_text), MAX_DOCUMENT_CHARACTERS))

    def read_question_and_answer(self) -> str:
        """Reads a row that has a question and its answer. It returns "" if either is empty."""
        if holds_turns(self._unread["question"]):
            return self._read_prompt_turns_and_answer()

        question_parts = [self._take_text("question"), self._take_text("input")]
        question = "\n\n".join(part for part in question_parts if part)
        answer = self._take_text("answer")
        if not question or not answer:
            if question or answer:
                empty_part = "answer" if question else "question"
                self._notes.add(self._place, f"the {empty_part} is empty, so it is left out.")
            return ""

        columns = self._layout.columns
        if normalize_name(columns["question"]) == "prompt" and normalize_name(columns["answer"]) == "completion":
            return Completion.of(question, answer)  # TRL also joins these two with no template.

        turns = []
        for exchange in [*self._take("history", cell_as_list), [question, answer]]:
            if not isinstance(exchange, list) or len(exchange) != 2:
                raise ValueError(f"{self._place}: the history must be a list of [question, answer] pairs. Fix the row.")
            turns.append({"role": "user", "content": exchange[0]})
            turns.append({"role": "assistant", "content": exchange[1]})
        return self._build_chat(messages_from_turns(turns, self._place))

    def _read_prompt_turns_and_answer(self) -> str:
        """Reads a row whose question is a list of turns. Its answer is more turns, or the text of one."""
        prompt = self._take_messages("question")
        if holds_turns(self._unread["answer"]):
            answer = self._take_messages("answer")
        else:
            answer = [{"role": "assistant", "content": self._take_text("answer")}]
        return self._build_chat(prompt + answer, answer_turns=len(answer))

    def _build_chat(self, messages: list[dict[str, Any]], answer_turns: int = 0) -> str:
        """Adds the row's system prompt and tools. If `answer_turns` is set, only that many last turns are answers."""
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
        return Chat.of(messages, self._take_tools() or None, prompt_turns)

    def _take_tools(self) -> list[dict[str, Any]]:
        """Reads the descriptions of the tools, and wraps a bare function as chat templates expect."""
        tools = []
        for tool in self._take("tools", cell_as_list):
            if not isinstance(tool, dict):
                raise ValueError(f"{self._place}: each tool must be a JSON object that describes it. Fix the row.")
            tools.append(tool if "function" in tool else {"type": "function", "function": tool})
        return tools

    def _read_token_ids(self) -> list[str]:
        """Reads a row of token ids, without the padding that its mask or its labels show."""
        all_ids = self._take("document", cell_as_list)
        if not are_token_ids(all_ids):
            raise ValueError(f"{self._place}: token ids must be whole numbers, 0 or more. Fix or remove the row.")
        attention_mask = self._take_per_token("attention_mask", len(all_ids), default=1)
        labels = self._take_per_token("labels", len(all_ids), default=None)
        completion_mask = self._take_per_token("completion_mask", len(all_ids), default=1)
        assistant_mask = self._take_per_token("assistant_masks", len(all_ids), default=1)

        ids = []
        scored = []
        positions = zip(all_ids, attention_mask, labels, completion_mask, assistant_mask, strict=True)
        for token, is_token, label, in_completion, in_answer in positions:
            if not is_token:
                continue
            if label not in (token, _NO_LABEL, None):
                raise ValueError(
                    f"{self._place}: each label must be its own token's id, or {_NO_LABEL} for none. "
                    "Do not shift them: training does that."
                )
            ids.append(token)
            scored.append(label != _NO_LABEL and bool(in_completion) and bool(in_answer))

        if ids and not any(scored):
            self._notes.add(self._place, "no token has a label, so it is left out.")
        # The tokens after the last scored one are padding, or at any rate no prediction depends on them.
        while scored and not scored[-1]:
            ids.pop()
            scored.pop()

        has_labels = any(label is not None for label in labels)
        if has_labels or not all(scored):
            return [LabelledTokens.with_mask(ids, scored)]
        return [Tokens(part) for part in cut_into_parts(Tokens.of(ids), MAX_DOCUMENT_CHARACTERS)]

    def _take_per_token(self, part: str, token_count: int, default: int | None) -> list[Any]:
        """Reads a part that has a value for each token, and gives every token the default if the row lacks it."""
        # A single integer under "labels" is the class of the whole row. It stays unread, and so is reported.
        if isinstance(self._unread.get(part), int | None):
            return [default] * token_count
        values = self._take(part, cell_as_list)
        if len(values) != token_count:
            raise ValueError(
                f"{self._place}: {token_count} token ids, and {len(values)} values in {part}. Fix the row."
            )
        return values

    def _take_messages(self, part: str) -> list[dict[str, Any]]:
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
