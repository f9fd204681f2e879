"""The scikit-learn layer: options in, fitted attributes out."""
