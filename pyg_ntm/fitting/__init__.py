"""Optimisers for the policies' weights."""
