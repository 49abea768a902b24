"""A seeded, fictional market that can run every shipped methodology."""
