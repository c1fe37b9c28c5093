"""Thresholds and error rates by brute force: permuted and simulated traits."""
