"""One run as pure steps, which every driver takes."""
