"""`seqsim explore`: the page in `static`, and the server that answers it."""
