"""The computer that this process runs on: its cores, its threads, and who else uses them."""
