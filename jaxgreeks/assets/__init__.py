"""The law of the external assets at maturity."""
