# Trains the model of 770m on its data as tiny is trained, for internalization. We have never trained it.
extends: [770m, internalization, tiny-attractor]
