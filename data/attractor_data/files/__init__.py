"""Bytes to lines and rows: encodings, compression, tables, folders, the Hub, limits and atomic writes."""
