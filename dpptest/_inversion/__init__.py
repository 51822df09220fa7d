"""From the transform of any bounded random variable to its law. Nothing here knows of DPPs."""
