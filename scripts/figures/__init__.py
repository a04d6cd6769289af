"""Programs that draw the pictures of the manual."""
