"""The local Dask cluster for the tests and the benchmarks."""

from distributed import LocalCluster


def start_local_cluster(**options):
    """Start two worker processes on the loopback interface, without a dashboard."""
    return LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        # The scheduler serves HTTP even without a dashboard, so give it a free local port.
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        **options,
    )
