"""A document is text, or one of these two. They are strings too, so that a corpus hashes and stores all alike."""

import json
from typing import Any

_ROLES = {"human": "user", "gpt": "assistant"}


class Chat(str):
    """A conversation, as JSON."""

    @classmethod
    def of(cls, turns: list[Any]) -> "Chat | None":
        """None unless each turn has a role and a text, in OpenAI's form or ShareGPT's."""
        messages = []
        for turn in turns:
            if not isinstance(turn, dict):
                return None
            role, content = turn.get("role", turn.get("from")), turn.get("content", turn.get("value"))
            if isinstance(content, list) and all(isinstance(part, dict) and "text" in part for part in content):
                content = "".join(str(part["text"]) for part in content)
            if not isinstance(role, str) or not isinstance(content, str):
                return None
            messages.append({"role": _ROLES.get(role, role), "content": content})
        return cls(json.dumps(messages, ensure_ascii=False).encode("utf-8", "replace").decode())

    @property
    def messages(self) -> list[dict[str, str]]:
        return json.loads(self)


class Tokens(str):
    """Token ids, with spaces between them."""

    @classmethod
    def of(cls, ids: list[Any]) -> "Tokens | None":
        return cls(" ".join(map(str, ids))) if all(type(each) is int and 0 <= each < 2**31 for each in ids) else None

    @property
    def ids(self) -> list[int]:
        return list(map(int, self.split()))


KINDS = (str, Chat, Tokens)


def words_of(document: str) -> str:
    """What a person would read in it."""
    if isinstance(document, Chat):
        return "\n".join(f"{message['role']}: {message['content']}" for message in document.messages)
    return document


def shortened(document: str, characters: int) -> str:
    """A conversation stays whole."""
    if isinstance(document, Chat) or len(document) <= characters:
        return document
    return Tokens(document[:characters].rpartition(" ")[0]) if isinstance(document, Tokens) else document[:characters]
