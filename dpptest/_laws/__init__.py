"""The law of a linear statistic, by each method."""
