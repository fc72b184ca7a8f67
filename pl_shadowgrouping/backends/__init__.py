"""How do circuits run? On a simulator, on any device, and at each provider."""
