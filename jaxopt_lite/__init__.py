"""Fast, batched and differentiable numerical optimisation for JAX."""
