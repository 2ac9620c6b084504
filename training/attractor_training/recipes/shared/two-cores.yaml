# These values suit a run on text of a few minutes on two CPU cores.
batch_tokens: 4096
shuffle_tokens: 12_000_000
tokenizer_characters: 5_000_000
eval_documents: 200
eval_steps: 0
save_steps: 200
dataloader_num_workers: 2
