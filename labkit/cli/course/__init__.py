"""`labkit course ...`: the programs of the courses that the algorithms come from."""
