"""Readers of graph files: one module for each format, over shared decoding and tables."""
