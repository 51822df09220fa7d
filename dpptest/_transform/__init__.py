"""The Laplace transform of a linear statistic, ``E[exp(zY)] = det(B + Vᴴ diag(exp(z·v)) U)``."""
