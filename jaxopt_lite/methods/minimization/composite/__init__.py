"""Methods for a smooth objective plus a nonsmooth term or a set."""
