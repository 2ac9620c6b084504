extends: transformer-770m
preset: parcae-770m
activation_checkpointing: true
