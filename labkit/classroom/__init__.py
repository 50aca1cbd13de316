"""The labs as students get them: working copies, headless runs, checks and grades."""
