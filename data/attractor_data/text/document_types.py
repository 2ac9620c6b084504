"""A document is text, or one of these. They are strings too, so that a corpus hashes and stores all alike."""

import json
from typing import Any


def _stored(content: Any) -> str:
    """JSON can spell half of a surrogate pair, which is no character and which no tokenizer takes."""
    return json.dumps(content, ensure_ascii=False).encode("utf-8", "replace").decode()


class Chat(str):
    """A conversation, as JSON."""

    @classmethod
    def of(cls, messages: list[dict[str, Any]], tools: list[Any] | None = None, prompt_turns: int = 0) -> "Chat":
        """With `prompt_turns`, that many messages are the prompt, and the rest is its completion."""
        is_plain = not (tools or prompt_turns)
        return cls(_stored(messages if is_plain else {"messages": messages, "tools": tools, "prompt": prompt_turns}))

    @property
    def parts(self) -> tuple[list[dict[str, Any]], list[Any] | None, int]:
        """The arguments of `of`."""
        stored = json.loads(self)
        if isinstance(stored, list):
            return stored, None, 0
        return stored["messages"], stored["tools"], stored["prompt"]

    @property
    def messages(self) -> list[dict[str, Any]]:
        return self.parts[0]


class Completion(str):
    """A prompt and what follows it, with no template between them."""

    @classmethod
    def of(cls, prompt: str, completion: str) -> "Completion":
        return cls(_stored([prompt, completion]))

    @property
    def parts(self) -> list[str]:
        return json.loads(self)


class Tokens(str):
    """Token ids, with spaces between them."""

    @classmethod
    def of(cls, ids: list[Any]) -> "Tokens | None":
        return cls(" ".join(map(str, ids))) if all(type(each) is int and 0 <= each < 2**31 for each in ids) else None

    @property
    def ids(self) -> list[int]:
        return list(map(int, self.split()))


class LabelledTokens(Tokens):
    """Those that are not scored have a minus sign."""

    @classmethod
    def marked(cls, ids: list[int], scored: list[bool]) -> "LabelledTokens":
        return cls(" ".join(f"{'' if counts else '-'}{each}" for each, counts in zip(ids, scored, strict=True)))

    @property
    def ids(self) -> list[int]:
        return [abs(int(each)) for each in self.split()]

    @property
    def scored(self) -> list[bool]:
        return [each[0] != "-" for each in self.split()]


KINDS = (str, Chat, Tokens, Completion, LabelledTokens)
Conversation = Chat | Completion
Example = Chat | Completion | LabelledTokens  # these are kept whole, and apart from one another


def words_of(document: str) -> str:
    """What a person would read in it."""
    if isinstance(document, Chat):
        return "\n".join(f"{message['role']}: {_said(message)}" for message in document.messages)
    if isinstance(document, Completion):
        return "".join(document.parts)
    return document.replace("-", "") if isinstance(document, LabelledTokens) else document


def _said(message: dict[str, Any]) -> str:
    calls = [
        f"{call['function']['name']} {_stored(call['function']['arguments'])}" for call in message.get("tool_calls", ())
    ]
    return " ".join(filter(None, [message["content"], *calls]))


def shortened(document: str, characters: int) -> str:
    """An example stays whole."""
    if isinstance(document, Example) or len(document) <= characters:
        return document
    return Tokens(document[:characters].rpartition(" ")[0]) if isinstance(document, Tokens) else document[:characters]
