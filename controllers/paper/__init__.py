"""The paper's controllers and their training."""
