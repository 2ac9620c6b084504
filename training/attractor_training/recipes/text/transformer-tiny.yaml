# Trains the paper's Transformer recipe at the size of paper-tiny, without value embeddings, on your --data.
extends: [transformer-140m, shrunk-paper-text]
preset: transformer-tiny
