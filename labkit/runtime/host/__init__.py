"""The computer that we run on: its cores, its threads, and its other users."""
