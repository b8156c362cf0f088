"""The search for rare failures: the ways in which a formula can fail, and an estimate of their joint chance."""
