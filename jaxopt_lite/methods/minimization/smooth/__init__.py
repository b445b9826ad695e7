"""Methods for smooth objectives."""
