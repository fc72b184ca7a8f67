"""What is measured? Packed words, reading operators, exact moments and symmetries."""
