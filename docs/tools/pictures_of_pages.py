"""Pictures of the pages that seqsim makes, and that of the README."""
