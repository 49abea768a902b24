"""The output folder: its files, its commit, and the policy on changing what is published."""
