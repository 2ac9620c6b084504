# Every model that learns cups has these values.
extends: generated-lengths
data: cups
num_attention_heads: 1
