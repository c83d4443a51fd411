"""One module a family of methods: builds the plan, calls kernels and shapes the table."""
