"""A file for each kind of problem: its data, its optimality conditions and its outputs."""
