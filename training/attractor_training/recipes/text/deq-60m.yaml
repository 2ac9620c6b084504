# Trains deq-tied-60m with an output layer of its own. It is narrower, to keep the number of parameters.
extends: deq-tied-60m
tie_word_embeddings: false
hidden_size: 520
