"""A batch of small solves as one CPU kernel. The library works without it."""
