# Trains 1.1M parameters on your --data, in minutes on two CPU cores.
extends: [two-cores, tuned-rates, tiny-data, internalization]
task: text
preset: tiny
