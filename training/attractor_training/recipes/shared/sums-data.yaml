# Every model that learns sums has these values.
extends: generated-lengths
data: sums
learning_rate: 0.004
muon_learning_rate: 0.004
