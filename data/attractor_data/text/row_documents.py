"""Makes a row of a table into documents."""

import logging
from collections import Counter
from collections.abc import Iterable
from typing import Any

from ..files.columns import listed
from .cell_values import cell_list, cell_text, cell_words
from .chat_messages import KNOWN_ROLES, holds_turns, read_turns
from .column_detection import TOKEN_COLUMN, TURN_COLUMNS, Form
from .document_types import Chat, Completion, LabelledTokens, Tokens
from .plain_text import LONGEST_DOCUMENT, in_parts

logger = logging.getLogger(__name__)

_NO_LABEL = -100
_MOST_NOTES = 20


class Notes:
    """What reading left out. Each is said once, with the first place and a count."""

    def __init__(self) -> None:
        self._places: dict[str, str] = {}
        self._counts: Counter[str] = Counter()

    def add(self, place: str, message: str) -> None:
        if message in self._places or len(self._places) < _MOST_NOTES:
            self._places.setdefault(message, place)
            self._counts[message] += 1

    def unused(self, place: str, names: list[str], is_text: bool) -> None:
        advice = "To train on questions and answers, give --input_column and --label_column."
        advice = advice if is_text else "If that is part of the example, put it into a column that is read."
        if names:
            self.add(place, f"the column{'s' * (len(names) > 1)} {listed(names)} will not be used. {advice}")

    def lines(self) -> list[str]:
        more = {message: f" (and {count - 1:,} more)" * (count > 1) for message, count in self._counts.items()}
        return [f"{place}{more[message]}: {message}" for message, place in self._places.items()]


def warn_of(lines: Iterable[str]) -> None:
    for line in lines:
        logger.warning("%s", line)


class Row:
    def __init__(self, form: Form, cells: dict[str, Any], place: str, notes: Notes) -> None:
        self._form, self._place, self._notes = form, place, notes
        self._cells = {part: cells[name] for part, name in form.parts.items()}  # each is taken out as it is used

    def documents(self) -> list[str]:
        documents = self._whole() if "whole" in self._cells else [self._pair()]
        left = [self._form.parts[part] for part, cell in self._cells.items() if cell]
        if any(documents):
            self._notes.unused(self._place, self._form.unused + left, type(documents[0]) is str)
        return documents

    def _take(self, part: str, read: Any = cell_words) -> Any:
        return read(self._cells.pop(part, None), self._form.parts.get(part, part), self._place)

    def _turns(self, part: str) -> list[dict[str, Any]]:
        return read_turns(self._take(part, cell_list), self._place)

    def _whole(self) -> list[str]:
        cell, name = self._cells["whole"], self._form.whole
        if name in TURN_COLUMNS or (holds_turns(cell) and not (name == "text" and isinstance(cell, str))):
            return [self._chat(self._turns("whole"))]
        if name == TOKEN_COLUMN or (isinstance(cell, list) and Tokens.of(cell) is not None):
            return self._tokens()
        return list(in_parts(self._take("whole", cell_text), LONGEST_DOCUMENT))

    def _chat(self, turns: list[dict[str, Any]], answer_turns: int = 0) -> str:
        if not turns:
            return ""
        for role in {turn["role"] for turn in turns} - KNOWN_ROLES:
            self._notes.add(
                self._place, f"the role {role[:40]!r} is neither the user nor the assistant. Rename it if it is."
            )
        if (system := self._take("system")) and turns[0]["role"] != "system":
            turns = [{"role": "system", "content": system}, *turns]
        elif system and system != turns[0]["content"]:
            raise ValueError(f"{self._place}: its system turn and its system column differ. Keep one of them.")
        tools = self._take("tools", cell_list)
        if not all(isinstance(tool, dict) for tool in tools):
            raise ValueError(f"{self._place}: each tool must be a JSON object that describes it. Fix the row.")
        tools = [tool if "function" in tool else {"type": "function", "function": tool} for tool in tools]
        return Chat.of(turns, tools or None, answer_turns and len(turns) - answer_turns)

    def _pair(self) -> str:
        names = [self._form.parts[part].strip().lower() for part in ("question", "answer")]
        if holds_turns(self._cells["question"]):
            asked, has_turns = self._turns("question"), holds_turns(self._cells["answer"])
            answer = self._turns("answer") if has_turns else [{"role": "assistant", "content": self._take("answer")}]
            return self._chat(asked + answer, len(answer))
        question, answer = (
            "\n\n".join(filter(None, [self._take("question"), self._take("input")])),
            self._take("answer"),
        )
        if not (question and answer):
            if question or answer:
                self._notes.add(self._place, f"the {'answer' if question else 'question'} is empty, so it is left out.")
            return ""
        if names[1] == "completion" and names[0] == "prompt":
            return Completion.of(question, answer)
        pairs = [*self._take("history", cell_list), [question, answer]]
        if not all(isinstance(pair, list) and len(pair) == 2 for pair in pairs):
            raise ValueError(f"{self._place}: the history must be a list of [question, answer] pairs. Fix the row.")
        turns = [
            {"role": role, "content": said}
            for pair in pairs
            for role, said in zip(("user", "assistant"), pair, strict=True)
        ]
        return self._chat(read_turns(turns, self._place))

    def _tokens(self) -> list[str]:
        if Tokens.of(ids := self._take("whole", cell_list)) is None:
            raise ValueError(f"{self._place}: token ids must be whole numbers, 0 or more. Fix or remove the row.")
        real, labels = self._beside(ids, "attention_mask", 1), self._beside(ids, "labels", None)
        masks = [self._beside(ids, name, 1) for name in ("completion_mask", "assistant_masks")]
        kept = [row for row in zip(ids, labels, real, *masks, strict=True) if row[2]]
        if any(label not in (token, _NO_LABEL, None) for token, label, *_ in kept):
            raise ValueError(
                f"{self._place}: each label must be its own token's id, or {_NO_LABEL} for none. "
                "Do not shift them: training does that."
            )
        ids, scored = [row[0] for row in kept], [label != _NO_LABEL and all(bits) for _, label, *bits in kept]
        while scored and not scored[-1]:  # padding, or at any rate no label sees it
            del ids[-1], scored[-1]
        if kept and not ids:
            self._notes.add(self._place, "no token has a label, so it is left out.")
        if all(scored) and not any(label is not None for label in labels):
            return list(map(Tokens, in_parts(Tokens.of(ids) or "", LONGEST_DOCUMENT)))
        return [LabelledTokens.marked(ids, scored)]

    def _beside(self, ids: list[int], part: str, usual: int | None) -> list[Any]:
        """A value for each token."""
        if isinstance(self._cells.get(part), int | None):  # one label is a whole row's class
            return [usual] * len(ids)
        if len(values := self._take(part, cell_list)) != len(ids):
            raise ValueError(f"{self._place}: {len(ids)} token ids, and {len(values)} values in {part}. Fix the row.")
        return values
