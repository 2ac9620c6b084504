# Trains the model of 60m on its data as tiny is trained, for internalization. We have never trained it.
extends: [60m, internalization, tiny-attractor]
