"""What the user passed, as grouped rows or summaries, and the rules that it must meet."""
