"""Finding spoiled volumes and slices, by predicting each from the others."""
