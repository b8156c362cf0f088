"""A region of starts from which failure is proved to be rare. `certify.py` shows the whole method."""
