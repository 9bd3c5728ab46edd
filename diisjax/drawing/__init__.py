"""What the pictures of all families share. Matplotlib is imported only when one is drawn."""
