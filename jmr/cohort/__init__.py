"""From the scans of a BIDS tree, through a job for each, to a derivatives tree."""
