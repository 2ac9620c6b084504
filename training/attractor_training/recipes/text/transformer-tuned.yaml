# Trains a Transformer with the parameters and the tokens of tiny, tuned in the same way.
extends: [transformer-tiny, tuned-rates, tiny-data]
