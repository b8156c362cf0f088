"""All that is about the paper: its published values, its study, the training of its controllers, and its examples."""
