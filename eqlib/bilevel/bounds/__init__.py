"""The stages that bound what a leader can get."""
