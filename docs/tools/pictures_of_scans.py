"""Pictures of simulated images, fits and schemes."""
