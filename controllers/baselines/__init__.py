"""Textbook control laws with textbook gains. Each file stands alone, so that it can be copied as a start."""
