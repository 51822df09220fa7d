"""A kernel under conditions: its subset probabilities, sizes and moments."""
