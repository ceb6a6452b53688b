"""The user's problem: the objective, the constraints and their derivatives."""
