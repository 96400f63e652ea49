"""Model text to the intermediate form."""
