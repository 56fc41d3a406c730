"""All players' decisions in one problem: their stacked conditions, and cuts from better moves."""
