"""Matrices in text files."""
