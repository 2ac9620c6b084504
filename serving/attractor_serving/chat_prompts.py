"""Turns a client's conversation into the token ids of a prompt, for `/v1/chat/completions` and `/v1/responses`.

Whatever the client sends stays text. A control token such as `<|im_end|>` in a message, a tool or a template variable
is tokenized as ordinary characters, as it is in training, so a message cannot end its own turn or open another.
`ChatTokenizer` does that: its `escape` hides such tokens before the template is applied, and its `encode` spells them
out afterwards. A `Refusal` is an error that goes back to the client, with the name of the field at fault.
"""

import inspect
from typing import Any

from jinja2 import TemplateError
from transformers.cli.serving.utils import BaseHandler

from attractor_data.tokenization.control_tokens import ChatTokenizer

from .refusals import Refusal
from .request_limits import check_prompt_size, too_deep

_ROLES = ("system", "developer", "user", "assistant", "tool", "function")
_TEXT_PART_TYPES = ("text", "input_text", "output_text")


class ChatPromptEncoder:
    """Checks conversations, applies the model's chat template to them, and tokenizes the result.

    Args:
        engine_client: transformers' view of the model. Its `processor` is the tokenizer, which has a chat template.
        context_length: The model's context, in tokens.
    """

    def __init__(self, engine_client: Any, context_length: int) -> None:
        self._engine_client = engine_client
        self._tokenizer = engine_client.processor
        self._context_length = context_length
        self._chat_tokenizer = ChatTokenizer(self._tokenizer)

    def encode(self, messages: list[Any], tools: list[Any] | None, variables: dict[str, Any]) -> list[int]:
        """Builds the prompt for the assistant's next turn.

        Args:
            messages: The conversation, in the OpenAI protocol's form.
            tools: The functions that the model may call, if any.
            variables: The request's `chat_template_kwargs`.

        Returns:
            The prompt's token ids.

        Raises:
            Refusal: If the conversation is malformed or far too long, or the template cannot show the tools.
        """
        check_prompt_size(self._tokenizer, [messages, tools, variables], self._context_length)
        self._check_variables(variables)
        for message in messages:
            _check_message(message)
        if "developer" not in str(self._tokenizer.chat_template):
            messages = [_developer_as_system(message) for message in messages]

        try:
            turns = BaseHandler.get_processor_inputs_from_messages(messages, self._engine_client.modality)
            tools = BaseHandler._normalize_tools(tools)
            text = self._apply_template(turns, tools, variables)
            if tools and text == self._apply_template(turns, None, variables):
                raise Refusal("This model's chat template takes no tools. Leave them out.", "tools")
        except (KeyError, IndexError, TypeError, AttributeError, TemplateError) as error:
            raise Refusal(f"messages lack a field, or have one of the wrong type ({error!r}).", "messages") from error
        except RecursionError:
            # A tool call's arguments are JSON within a string, so the request's check of nesting could not see them.
            raise too_deep("messages") from None

        # The text is checked again, since a tool call's arguments, parsed only now, may hold half of a surrogate pair.
        check_prompt_size(self._tokenizer, text, self._context_length)
        return self._chat_tokenizer.encode(text).ids

    def _check_variables(self, variables: dict[str, Any]) -> None:
        """Refuses a variable that is an argument of `apply_chat_template`, such as one that replaces the template."""
        arguments = inspect.signature(self._tokenizer.apply_chat_template).parameters
        reserved_names = variables.keys() & arguments.keys()
        if reserved_names:
            raise Refusal(
                f"chat_template_kwargs is for the template's variables, and not {min(reserved_names)}.",
                "chat_template_kwargs",
            )

    def _apply_template(self, turns: list[dict[str, Any]], tools: list[Any] | None, variables: dict[str, Any]) -> str:
        """Applies the chat template, with the control tokens escaped in everything that the client has sent."""
        escape = self._chat_tokenizer.escape
        return self._tokenizer.apply_chat_template(
            escape(turns), tools=escape(tools), add_generation_prompt=True, tokenize=False, **escape(variables)
        )


def _check_message(message: Any) -> None:
    """Raises a `Refusal` unless a message has a known role, and has text or tool calls and nothing such as images."""
    if not isinstance(message, dict) or message.get("role") not in _ROLES:
        raise Refusal(f"Each message needs a role, which is one of {', '.join(_ROLES)}.", "messages")
    content = message.get("content")
    only_calls_tools = content is None and message.get("tool_calls")
    if not _is_text(content) and not only_calls_tools:
        raise Refusal(
            "Each message needs content, as a string or as a list of text parts. This model reads only text.",
            "messages",
        )


def _is_text(content: Any) -> bool:
    """Returns whether a message's content is a string, or a list of parts that are all text."""
    if isinstance(content, list):
        return all(isinstance(part, dict) and part.get("type") in _TEXT_PART_TYPES for part in content)
    return isinstance(content, str)


def _developer_as_system(message: dict[str, Any]) -> dict[str, Any]:
    """Renames the role "developer", which is the protocol's newer word for "system" and which few templates know."""
    if message["role"] == "developer":
        return message | {"role": "system"}
    return message
