"""One class for each kind of result. `base.Stage` says what such a class holds."""
