"""Whether a fitted surface can be trusted."""
