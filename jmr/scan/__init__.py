"""What any fit needs of a scan: masks, noise, checks and regions."""
