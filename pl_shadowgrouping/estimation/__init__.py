"""What is asked, and how sure is the answer? From experiments to outputs, with no QNode."""
