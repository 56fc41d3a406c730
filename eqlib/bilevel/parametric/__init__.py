"""Followers solved for all of the leaders' decisions at once, by parametric programming."""
