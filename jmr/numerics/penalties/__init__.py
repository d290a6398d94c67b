"""What is known of the unknowns before any data: terms that add and scale."""
