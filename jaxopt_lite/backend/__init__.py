"""How XLA runs a solve, and every interface of JAX that is not stable."""
