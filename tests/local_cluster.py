"""Options for a Dask `LocalCluster` that can run beside that of another test."""

# Without a dashboard the scheduler still serves HTTP, on port 8787 unless it is given another.
ON_FREE_PORTS = {
    "host": "127.0.0.1",
    "protocol": "tcp://",
    "dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
}
