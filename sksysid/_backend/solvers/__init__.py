"""Minimisers, and the one verdict on what they return."""
