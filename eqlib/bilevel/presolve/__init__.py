"""Exact rewritings that make a leader's problem easier before any search."""
