"""What every method works with: the answers, the exact path, the checker and the budget."""
