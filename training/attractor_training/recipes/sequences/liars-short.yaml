# Half of liars, with no polishing: the budget at which the study runs every rival.
extends: liars
max_steps: 1500
level_ratio: 0.047
polish_ratio: 0.0
