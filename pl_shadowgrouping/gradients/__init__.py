"""Which shifted circuits? Shift rules, light cones, and their shots."""
