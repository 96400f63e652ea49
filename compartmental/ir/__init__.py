"""The intermediate form that every stage reads, and the passes that work on it alone."""
