# Trains the model of 140m on its data as tiny is trained, for internalization. We have never trained it.
extends: [140m, internalization, tiny-attractor]
