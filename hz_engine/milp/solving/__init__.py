"""From a solver's claim to a checked answer: conditioning, retries and checks."""
