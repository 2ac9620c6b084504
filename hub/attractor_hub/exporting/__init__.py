"""Saves a language model without its attractor, in a form that needs none of this package's code.

export.py            Writes the folder and its card. Start here.
stock_models.py      Turns one of our models into a class that transformers has itself.
gguf_files.py        Writes such a model as the one file that llama.cpp and Ollama read.
gguf_tokenizers.py   Finds the rule by which llama.cpp splits text as the model's tokenizer does.
"""

# The formats are here so that `attractor --help` can list them without importing torch.
FORMATS = ("transformers", "gguf")
