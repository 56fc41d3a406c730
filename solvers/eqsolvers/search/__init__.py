"""The search kernel: one tree, one Dantzig-Wolfe master, one budget, and what is built of them."""
