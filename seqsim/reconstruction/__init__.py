"""From raw samples and their Timeline to images: sorting, then solving. Nothing here sees the phantom."""
