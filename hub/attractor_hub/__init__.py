"""Getting models in and out: loading, conversion, model cards and push."""

from attractor_data.offers import lazily

_HOMES = {
    "load_language_model": "loading",
    "load_grid_model": "loading",
    "load_tokenizer": "sources",
    "write_card": "card",
    "convert": "",
    "push": "",
}
__all__ = list(_HOMES)
__getattr__ = lazily(__name__, _HOMES)
