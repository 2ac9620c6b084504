# Trains liars for half as long, and without polishing. The study of liars gives every rival this budget.
extends: liars
max_steps: 1500
level_ratio: 0.047
polish_ratio: 0.0
