"""What a distribution is: pytrees, checks, conditionals, searches and their status."""
