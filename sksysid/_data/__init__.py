"""From the user's arrays to validated records, and from results back to that form."""
