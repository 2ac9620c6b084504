"""Turns documents into tokens, the same way for training and for evaluation."""

from tokenizers import Tokenizer
from transformers import PreTrainedTokenizerFast


class DocumentEncoder:
    """Encodes text as text: `<|eos|>` typed in a document is no special token. Safe to share between threads."""

    def __init__(self, tokenizer: PreTrainedTokenizerFast) -> None:
        if not hasattr(tokenizer, "backend_tokenizer"):
            raise ValueError("This needs a tokenizer that has a tokenizer.json. Convert yours to a fast tokenizer.")
        self._backend = Tokenizer.from_str(tokenizer.backend_tokenizer.to_str())
        self._backend.no_truncation()
        self._backend.no_padding()
        self._backend.encode_special_tokens = True
        bos, eos = tokenizer.bos_token_id, tokenizer.eos_token_id
        # Training opens a document with BOS exactly when the tokenizer opens a prompt with it.
        self.opening: list[int] = [bos] if tokenizer("a").input_ids[:1] == [bos] else []
        self.closing: list[int] = [] if eos is None else [eos]
        # What a document's first token follows in training, and so is predicted from.
        self.boundary: list[int] = self.opening or self.closing

    def encode(self, texts: list[str]) -> list[list[int]]:
        """Without special tokens. Other threads run meanwhile."""
        return [encoding.ids for encoding in self._backend.encode_batch_fast(texts, add_special_tokens=False)]
