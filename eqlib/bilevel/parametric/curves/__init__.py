"""Blocks of followers, each replaced by its exact curve of price against quantity."""
