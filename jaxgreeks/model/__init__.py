"""What a user describes and what comes back: networks, markets and results."""
