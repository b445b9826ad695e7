"""Methods that meet constraints through a sequence of simpler problems."""

__all__: list[str] = []
