"""From raw samples and their Timeline to images: first sorting, then solving. Nothing here sees the phantom."""
