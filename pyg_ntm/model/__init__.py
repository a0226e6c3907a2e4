"""What a game is, and the machinery that runs and measures any game."""
