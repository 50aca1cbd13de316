"""Students' copies, their submissions, headless runs and tables of grades."""
