"""Methods that meet constraints through a sequence of simpler problems."""
