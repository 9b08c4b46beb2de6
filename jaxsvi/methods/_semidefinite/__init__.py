"""Nearest-matrix problems."""
