"""Integer followers, pessimism, the best equilibrium and mixed strategies, by best responses."""
