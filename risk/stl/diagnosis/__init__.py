"""What a formula can show (blind spots, vacuity), and what it did show on one trace (explanations)."""
