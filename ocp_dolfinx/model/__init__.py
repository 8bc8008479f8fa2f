"""What a user states: domains, data, controls, admissible sets, time and the problem."""
