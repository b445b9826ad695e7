"""One loop, one batching rule and one differentiation rule for every method and problem."""
