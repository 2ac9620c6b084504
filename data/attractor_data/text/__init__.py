"""Reads text, conversations and token ids as documents, and gives random access to a corpus of them.

Start with `corpus.open_corpus`, which training and evaluation call. `documents` reads one file: `plain_text` cuts a
text file into documents, and `column_detection` and `row_documents` make documents of a table's rows. A corpus is a
`random_access.Corpus`, which `parquet_corpus`, `token_files` and `staging` implement. `split` holds out validation
documents.

A *document* is one text, one conversation or one run of token ids: the unit that training shuffles. `document_types`
defines the kinds. `sources.open_sources` opens several corpora as one `mixture.Mixture`.
"""
