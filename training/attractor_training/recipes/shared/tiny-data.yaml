# These values give tiny and the recipes that it is compared with the same tokens and the same validations.
tokenizer_pattern: qwen2  # llama.cpp can reproduce this one.
eval_documents: 50
eval_steps: 150
