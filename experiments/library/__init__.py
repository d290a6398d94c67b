"""What the parts can do beyond the papers: derivatives through a bound, and through a solve."""
