"""The record of where a run's time went, and reports of deadlocks."""
