"""Turns documents and conversations into token ids, in the same way for training, evaluation and serving.

Start with `encoder.DocumentEncoder`. It uses `chat_templates` to write a conversation as text and to find the answers
in it, and `control_tokens` so that a special token that is typed inside a turn, such as `<|im_end|>`, stays plain text.
`training_text` makes that text begin with the prompt of generation, and `tool_results` keeps the results of tools out
of the loss. `bpe` trains a new tokenizer, and `token_counts` counts the tokens of a corpus.
"""
