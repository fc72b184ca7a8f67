"""What does a shot say? Settings, their circuits, and an outcome's value for each term."""
