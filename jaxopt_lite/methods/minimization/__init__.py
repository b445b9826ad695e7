"""Methods for `minimize` without `eq` or `ineq`."""
