"""The same workloads, as each other library would ordinarily do them best."""
