"""What every regression shares: its matrix of terms, its findings and its table."""
