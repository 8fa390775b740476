"""What the user passed, as grouped rows or summaries. Every input error is raised here."""
