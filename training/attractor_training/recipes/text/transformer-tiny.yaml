# The paper's Transformer recipe, at the size of paper-tiny and without value embeddings.
extends: transformer-140m
preset: transformer-tiny
data: null
train_tokens: 1_000_000
batch_tokens: 4096
sequence_length: 128
shuffle_tokens: 12_000_000
tokenizer_characters: 5_000_000
eval_documents: 200
eval_steps: 0
save_steps: 200
dataloader_num_workers: 2
