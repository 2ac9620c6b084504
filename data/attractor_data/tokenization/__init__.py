"""Turns documents and conversations into token ids, in the same way for training, evaluation and serving.

Start with `encoder.DocumentEncoder`. It uses `chat_templates` to write a conversation as text and to find the answers
in it, and `control_tokens` to keep typed special tokens as text. `bpe` trains a new tokenizer, and `token_counts`
counts the tokens of a corpus.
"""
