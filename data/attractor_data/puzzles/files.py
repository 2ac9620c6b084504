from .text_files import looks_like_puzzle  # noqa: F401  # forward
