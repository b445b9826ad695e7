"""Each kind of problem: its statement, and its form with the optimality conditions."""
