"""From raw samples and their Timeline to images. Nothing here sees the phantom."""
