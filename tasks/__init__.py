"""What a worker runs: stateless functions of partitions. Nothing here imports Dask."""
