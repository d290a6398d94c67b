"""Speed and memory, as ratios to peers in the same run. A module per subject."""
