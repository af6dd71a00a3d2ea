"""Pictures of sequences and their timing."""
