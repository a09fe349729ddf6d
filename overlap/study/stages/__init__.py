"""The stages of a run: one subclass of `base.Stage` for each kind of result."""
