"""Deterministic minimisers, which know nothing of models or posteriors."""
