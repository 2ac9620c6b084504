"""Turns documents into tokens, the same way for training and for evaluation."""

from jinja2 import TemplateError
from tokenizers import Tokenizer
from transformers import PreTrainedTokenizerFast

from attractor_data.text.kinds import Chat, Tokens
from attractor_hub.chat import PLAIN_CHAT_TEMPLATE


class DocumentEncoder:
    """Encodes text as text: `<|eos|>` typed in a document is no special token. Safe to share between threads."""

    def __init__(self, tokenizer: PreTrainedTokenizerFast) -> None:
        if not hasattr(tokenizer, "backend_tokenizer"):
            raise ValueError("This needs a tokenizer that has a tokenizer.json. Convert yours to a fast tokenizer.")
        self._tokenizer, self._vocab_size = tokenizer, len(tokenizer)
        self._backend, self._chat_backend = (Tokenizer.from_str(tokenizer.backend_tokenizer.to_str()) for _ in range(2))
        for backend in (self._backend, self._chat_backend):
            backend.no_truncation()
            backend.no_padding()
        self._backend.encode_special_tokens = True
        bos, eos = tokenizer.bos_token_id, tokenizer.eos_token_id
        # Training opens a document with BOS exactly when the tokenizer opens a prompt with it.
        self.opening: list[int] = [bos] if tokenizer("a").input_ids[:1] == [bos] else []
        self.closing: list[int] = [] if eos is None else [eos]
        # What a document's first token follows in training, and so is predicted from.
        self.boundary: list[int] = self.opening or self.closing

    def encode(self, texts: list[str]) -> list[list[int]]:
        """Without an opening token, and text without any special ones. Other threads run meanwhile."""
        plain = [text for text in texts if not isinstance(text, Chat | Tokens)]
        encodings = iter(self._backend.encode_batch_fast(plain, add_special_tokens=False))
        return [self._unopened(text) if isinstance(text, Chat | Tokens) else next(encodings).ids for text in texts]

    def framed(self, text: str) -> list[int]:
        """As training packs it. Token ids stay as they are, and a template may have closed a chat already."""
        if isinstance(text, Tokens):
            return self._given_ids(text)
        (ids,) = self.encode([text])
        return self.opening + ids + ([] if isinstance(text, Chat) and ids[-1:] == self.closing else self.closing)

    def text_bytes(self, text: str) -> int:
        if isinstance(text, Chat | Tokens):
            text = self._backend.decode(self._given_ids(text))
        return len(text.encode())

    def check_token(self, largest: int) -> None:
        if largest >= self._vocab_size:
            raise ValueError(
                f"The data has the token id {largest:,}, and the tokenizer only {self._vocab_size:,} tokens. "
                "Use the tokenizer that made the ids."
            )

    def _given_ids(self, text: Chat | Tokens) -> list[int]:
        if isinstance(text, Tokens):
            self.check_token(max(ids := text.ids))
            return ids
        template = None if self._tokenizer.chat_template else PLAIN_CHAT_TEMPLATE
        try:
            rendered = self._tokenizer.apply_chat_template(text.messages, chat_template=template, tokenize=False)
        except TemplateError as error:
            raise ValueError(f"The chat template refuses {text[:80]} ({error}). Fix or remove that row.") from None
        return self._chat_backend.encode(rendered, add_special_tokens=False).ids

    def _unopened(self, text: Chat | Tokens) -> list[int]:
        ids = self._given_ids(text)
        return ids[1:] if ids[:1] == self.boundary else ids
