"""What every regression shares: the solver, the sandwich, and summaries of terms."""
