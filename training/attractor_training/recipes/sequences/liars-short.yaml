# Trains liars for a few minutes at most.
extends: liars
max_steps: 1000
