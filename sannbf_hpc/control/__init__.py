"""The adaptive rules, one to a file. Each changes the `Controls` of a step from what that step has observed."""
