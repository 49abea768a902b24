"""What is due, and reviews in order with their parents and tranches."""
