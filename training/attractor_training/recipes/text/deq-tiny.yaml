extends: deq-tied-tiny
tie_word_embeddings: false
hidden_size: 60
