# Trains a Transformer with the parameters and the tokens of bytes, tuned in the same way.
extends: [transformer-tuned, byte-tokens]
num_prelude_layers: 2
