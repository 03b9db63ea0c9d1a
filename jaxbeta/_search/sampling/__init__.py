"""Models in proportion to their weights: all of them where they are few, and else by Markov chains."""
