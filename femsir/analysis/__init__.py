"""Questions asked of a model's limit. `threshold` asks whether an outbreak takes off, and where."""
