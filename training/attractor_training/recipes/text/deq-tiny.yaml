# Trains deq-tied-tiny with an output layer of its own. It is narrower, to keep the number of parameters.
extends: deq-tied-tiny
tie_word_embeddings: false
hidden_size: 60
