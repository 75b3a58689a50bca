"""The optimization step, the MinSR solve, update rules and schedules."""
