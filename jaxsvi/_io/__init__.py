"""Decoding, delimited text and numbers, for tables and networks alike."""
