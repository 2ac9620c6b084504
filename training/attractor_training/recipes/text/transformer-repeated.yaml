# Trains a Transformer with the parameters and the epochs of repeated.
extends: [transformer-tuned, scarce-text]
