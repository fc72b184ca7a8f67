"""Plans for states of a sector: classes of equivalent words, and settings that mask them."""
