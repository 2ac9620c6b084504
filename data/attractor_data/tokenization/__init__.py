"""Turns documents and conversations into token ids, in the same way for training, evaluation and serving."""
