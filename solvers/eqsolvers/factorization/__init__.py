"""Sparse factorisations in a fixed order, and what they will cost."""
