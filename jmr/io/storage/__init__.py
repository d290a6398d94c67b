"""What jmr stores and later opens again. Each kind carries a format version."""
