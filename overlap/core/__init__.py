"""What every part needs: errors, settings, seeds, workers, storage, periods and labelled arrays."""
