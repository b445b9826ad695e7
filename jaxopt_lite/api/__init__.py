"""The public calls: each checks its input, states a problem and hands it to the engine."""
