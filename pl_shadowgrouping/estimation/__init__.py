"""What is asked, and how sure is the answer? Budgets, combinations and rounds, with no QNode."""
