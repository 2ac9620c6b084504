# Trains worked-examples on generated stories of the web of lies.
extends: worked-examples
data: liars
backbone: HuggingFaceTB/SmolLM2-135M
