"""Games of several strategic players: best responses in turn, stacked conditions, and cuts."""
