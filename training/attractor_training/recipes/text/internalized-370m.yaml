# Trains the model of 370m on its data as tiny is trained, for internalization. We have never trained it.
extends: [370m, internalization, tiny-attractor]
