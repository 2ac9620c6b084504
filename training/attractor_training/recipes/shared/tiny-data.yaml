# These values give tiny and the recipes that it is compared with the same tokens and the same held-out text.
tokenizer_pattern: qwen2  # llama.cpp can reproduce this one.
