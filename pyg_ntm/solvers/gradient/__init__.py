"""The paper's methods: direct parameterisation and Deep BSDE, with their schedules."""
