"""Real servers, and ways to compare and disturb them."""
