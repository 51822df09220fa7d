"""Marginal kernels in their two forms, dense and factored, and the ways to build them."""
