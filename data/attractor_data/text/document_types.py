"""Defines the kinds of document that a corpus can hold.

A document of plain text is a `str`. Every other kind is a subclass of `str` whose text encodes its content, so that a
corpus can hash, compare and store all documents in the same way. A run records hashes of its documents, to check that
it resumes on the same data, so these encodings must not change. A token is *scored* if it counts in the loss.

| Type             | Holds                                           | Its text                                |
|------------------|-------------------------------------------------|-----------------------------------------|
| `Chat`           | a conversation, for the chat template           | `[{"role": "user", "content": "Hi"}]`   |
| `Completion`     | a prompt and its continuation, with no template | `["2 + 2 =", " 4"]`                     |
| `Tokens`         | token ids                                       | `5 17 2`                                |
| `LabelledTokens` | token ids of which only some are scored         | `-5 17 2`                               |
"""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

_TOKEN_ID_LIMIT = 2**31  # Training keeps token ids as int32.


class ChatParts(NamedTuple):
    """Holds the content of a `Chat`.

    Attributes:
        messages: The turns, each with a "role" and a "content", as chat templates take them.
        tools: The descriptions of the tools that the assistant may call, or None.
        prompt_turns: How many of the messages are the prompt, with the rest as its completion. If this is 0, every turn
            of the assistant is an answer.
    """

    messages: list[dict[str, Any]]
    tools: list[Any] | None
    prompt_turns: int


class Chat(str):
    """Holds a conversation as JSON. Build it with `Chat.of`."""

    @classmethod
    def of(
        cls,
        messages: list[dict[str, Any]],
        tools: list[Any] | None = None,
        prompt_turns: int = 0,
        accepted_answers: Sequence[str] = (),
    ) -> "Chat":
        """Builds the document for a conversation.

        Args:
            messages: The turns, each with a "role" and a "content".
            tools: The descriptions of the tools that the assistant may call.
            prompt_turns: How many of the messages are the prompt, or 0 if every turn of the assistant is an answer.
            accepted_answers: All the answers that count as right for the last turn, if there are several.

        Returns:
            The document.
        """
        content = {"messages": messages, "tools": tools, "prompt": prompt_turns}
        if accepted_answers:
            return cls(_to_json(content | {"accepted": list(accepted_answers)}))
        return cls(_to_json(content if tools or prompt_turns else messages))

    @property
    def parts(self) -> ChatParts:
        """Returns the messages, the tools and the number of prompt turns."""
        content = json.loads(self)
        if isinstance(content, list):
            return ChatParts(content, None, 0)
        return ChatParts(content["messages"], content["tools"], content["prompt"])

    @property
    def messages(self) -> list[dict[str, Any]]:
        """Returns the turns of the conversation."""
        return self.parts.messages

    @property
    def accepted_answers(self) -> list[str]:
        """Returns the answers that count as right, with the trained one first. It is empty if there is only that."""
        content = json.loads(self)
        return [] if isinstance(content, list) else content.get("accepted", [])


class Completion(str):
    """Holds a prompt and the text that follows it, which are joined with no template. Build it with `Completion.of`."""

    @classmethod
    def of(cls, prompt: str, completion: str, accepted_answers: Sequence[str] = ()) -> "Completion":
        """Builds the document for a prompt and its completion.

        Args:
            prompt: The text that the model is given.
            completion: The text that the model should write, with any space that it begins with.
            accepted_answers: All the completions that count as right, if there are several.

        Returns:
            The document.
        """
        return cls(_to_json([prompt, completion, *accepted_answers]))

    @property
    def parts(self) -> list[str]:
        """Returns the prompt and the completion."""
        return json.loads(self)[:2]

    @property
    def accepted_answers(self) -> list[str]:
        """Returns the answers that count as right, with the trained one first. It is empty if there is only that."""
        return json.loads(self)[2:]


class Tokens(str):
    """Holds token ids, with spaces between them. Build it with `Tokens.of`."""

    @classmethod
    def of(cls, ids: list[int]) -> "Tokens":
        """Builds the document for some token ids.

        Args:
            ids: The ids. `are_token_ids` checks values that come from a file.

        Returns:
            The document.
        """
        return cls(" ".join(map(str, ids)))

    @property
    def ids(self) -> list[int]:
        """Returns the token ids."""
        return list(map(int, self.split()))


class LabelledTokens(Tokens):
    """Holds token ids, with a minus sign before each that is not scored. Build it with `LabelledTokens.with_mask`."""

    @classmethod
    def with_mask(cls, ids: list[int], scored: list[bool]) -> "LabelledTokens":
        """Builds the document for token ids of which only some count in the loss.

        Args:
            ids: The ids.
            scored: For each id, whether the model is trained to predict it.

        Returns:
            The document.
        """
        words = [str(token) if is_scored else f"-{token}" for token, is_scored in zip(ids, scored, strict=True)]
        return cls(" ".join(words))

    @property
    def ids(self) -> list[int]:
        """Returns all the token ids, scored or not."""
        return [abs(int(word)) for word in self.split()]

    @property
    def scored(self) -> list[bool]:
        """Returns, for each token, whether the model is trained to predict it."""
        return [word[0] != "-" for word in self.split()]


# A staged copy, which is a corpus's file in the cache, stores each document's type as its index here. So the order must
# not change.
DOCUMENT_TYPES = (str, Chat, Tokens, Completion, LabelledTokens)

# A conversation has a prompt and an answer in words.
Conversation = Chat | Completion
# An example is trained on in a row of the batch by itself. Other documents are packed end to end, and may be cut
# anywhere.
Example = Chat | Completion | LabelledTokens


def are_token_ids(values: list[Any]) -> bool:
    """Tells whether the values of a list can be token ids.

    Args:
        values: A list from a user's file.

    Returns:
        Whether every value is an integer, and not a bool, from 0 to 2**31 - 1.
    """
    return all(type(value) is int and 0 <= value < _TOKEN_ID_LIMIT for value in values)


def readable_text(document: str) -> str:
    """Returns what a person would read in a document, without the JSON or the marks that encode it.

    Args:
        document: A document of any type.

    Returns:
        The text. A conversation has a line such as "user: Hi" for each turn, and token ids stay numbers.
    """
    if isinstance(document, Chat):
        return "\n".join(f"{message['role']}: {_message_text(message)}" for message in document.messages)
    if isinstance(document, Completion):
        return "".join(document.parts)
    if isinstance(document, LabelledTokens):
        return document.replace("-", "")
    return document


def truncate_document(document: str, max_characters: int) -> str:
    """Cuts a long document short. An `Example` is never cut, since its answer comes last.

    Args:
        document: A document of any type.
        max_characters: The most characters to keep.

    Returns:
        The start of the document, of the same type. Token ids are cut between two ids.
    """
    if isinstance(document, Example) or len(document) <= max_characters:
        return document
    start = document[:max_characters]
    if isinstance(document, Tokens):
        complete_ids, _, _ = start.rpartition(" ")
        return Tokens(complete_ids)
    return start


def _message_text(message: dict[str, Any]) -> str:
    """Returns the content of a turn, followed by the name and the arguments of each tool that it calls."""
    pieces = [message["content"]] if message["content"] else []
    for call in message.get("tool_calls", ()):
        function = call["function"]
        pieces.append(f"{function['name']} {_to_json(function['arguments'])}")
    return " ".join(pieces)


def _to_json(content: Any) -> str:
    """Encodes content as JSON, with "?" for half of a surrogate pair, which JSON can spell and no tokenizer takes."""
    return json.dumps(content, ensure_ascii=False).encode("utf-8", "replace").decode()
