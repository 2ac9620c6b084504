"""Turns files into lines and rows, whatever kind of data they hold.

`folders` and `hub` find the files of a source. `lines` decompresses and decodes a text file, and `tables` reads the
rows of CSV, JSON, parquet, Arrow and Excel files. `cache` and `remote` keep copies on disk, and `atomic` writes files
safely.
"""
