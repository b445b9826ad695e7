"""Speed workloads and outside test suites, run beside the peers."""
